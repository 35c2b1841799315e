"""The policies of a priced book whose premiums nobody should charge without a look."""

from dataclasses import dataclass

import numpy as np

from bayesbm.checks.surcharges import LARGE_RELATIVITY, LEAST_REWARD
from bayesbm.errors import counted_policies
from bayesbm.numerics import Array


@dataclass
class OddPremiums:
    # The policies that would pay more if they had had no claims, and the largest saving.
    rewarded: int = 0
    largest_reward: float = 0.0
    # The policies that pay many times a newcomer's premium, and the largest multiple.
    surcharged: int = 0
    largest_multiple: float = 0.0

    def add_multiples(self, multiples: Array) -> None:
        self.surcharged += int((multiples > LARGE_RELATIVITY).sum())
        self.largest_multiple = np.max(multiples, initial=self.largest_multiple)

    def add_claimants(self, premiums: Array, without_claims: Array) -> None:
        rewards = 1 - premiums / without_claims
        self.rewarded += int((rewards > LEAST_REWARD).sum())
        self.largest_reward = np.max(rewards, initial=self.largest_reward)

    def warnings(self) -> list[str]:
        texts = []
        if self.rewarded:
            texts.append(
                f"Reporting a claim lowered the premium of {counted_policies(self.rewarded)}. "
                "Each pays less than it would with no claims, by up to "
                f"{self.largest_reward:.0%}, as its small amounts count in its favour. To prevent "
                "that, fit again with --size-family gamma."
            )
        if self.surcharged:
            texts.append(
                f"The premium of {counted_policies(self.surcharged)} is over {LARGE_RELATIVITY} "
                f"times the base rate, and reaches {self.largest_multiple:,.1f} times. Check their "
                "claims before you charge that."
            )
        return texts
