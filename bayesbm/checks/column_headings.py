"""What the heading of an unused column suggests that it holds.

One word proves little: `loss_prevention` and `cancellation_cover` are rating factors. So most rules
ask that every other word of the heading merely qualifies the telling one.
"""

import re

from bayesbm.portfolio.layouts.headings import role_of
from bayesbm.portfolio.sheet import plain

_IDENTIFIER = r"no|nr|num|number|ref|reference|key|uuid|id|ident\w*"
_IDENTIFIED = (
    r"(pol|veh|cli|cust|contr|driv|insur|holder|quot|lic|regist|chassis|serial|row|record|line)\w*"
    r"|the|of|internal|external|unique"
)
_NUMBER_OF = r"n|nb|no|nr|num|number|count|cnt|of|total|tot|sum|amounts?|amt|costs?"
_CLAIMS = (
    rf"({_NUMBER_OF}|prior|prev|past)*(claims?|clms?|sinistres?|schaden)({_NUMBER_OF}|occ|free)*"
    r"|loss|losses|incurred|recovery|recoveries|reserves?"
    r"|bonus|malus|bonusmalus|bm|bms|ncd|ncb|crm|schadenfrei\w*"
)
_COVERS = r"damage|fire|theft|windscreen|glass|tpl|liability|collision|injury|hail|storm|flood"
_OF_CLAIMS = (
    rf"{_NUMBER_OF}|{_COVERS}|\d+(y|yrs?|years?|m)?|y|yrs?|years?|months?|in|at|since|fault|free"
    r"|prior|prev|previous|past|last|lag|history|earlier|anterieurs?|current|next|new|old|cum\w*"
    r"|paid|open|closed|outstanding|case|net|gross|large|other|own|third|party|bodily|property"
    r"|bi|pd|avg|average|mean|size|freq\w*|ratio|date|has|had|any|flag|ind|eur|usd|gbp|chf"
    r"|pol|policy|class|level|step|scale|coef\w*|discount|pct|percent"
)
_ENDING = (
    r"laps(e|ed)|cancel(l?ed|l?ation)?|terminat(ed|ion)|exit|expir(y|ed|ation)|end|inforce|force"
    r"|renewed|churn(ed)?"
)
_OF_ENDING = r"policy|pol|cover|contract|is|was|has|in|of|mid|term|date|dt|reason|code|flag|status"
_STATE_OF_COVER = rf"{_ENDING}|active|(not|non)renew\w*|writ\w+off"
_PREMIUM = r"\w*premium|prem|prime|pramie|earned|gwp|gep"
_INSURED_VALUE = r"value|insured|limit|price|premium|deductible|excess"


class Heading:
    def __init__(self, text: str) -> None:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\d])(?=\d)", " ", text)
        self._words = list(filter(None, map(plain, re.split(r"[\W_]+", spaced))))
        self.role = role_of(text)

    def suggests_identifier(self) -> bool:
        return self.role == "policy" or self._is_only(
            f"{_IDENTIFIER}|id({_IDENTIFIED})|({_IDENTIFIED})id", _IDENTIFIED
        )

    def mentions_claims(self) -> bool:
        return self._has(f"{_CLAIMS}|{_COVERS}") or self.names_cover()

    def mentions_insured_value(self) -> bool:
        return self._has(_INSURED_VALUE)

    def names_premium(self) -> bool:
        return self._has(_PREMIUM)

    def names_claims_or_class(self) -> bool:
        return self._is_only(_CLAIMS, _OF_CLAIMS)

    def names_cover(self) -> bool:
        return self._is_only(f"{_COVERS}|other", f"{_NUMBER_OF}|own|bodily|property|third|party")

    def names_end_of_cover(self, labels: list[str]) -> bool:
        """Return whether the heading names the end of the cover, as `lapsed` does.

        A `status` may be marital, so it counts only if its `labels` speak of the cover.
        """
        if self._is_only("status|state", _OF_ENDING):
            return any(re.fullmatch(_STATE_OF_COVER, plain(label)) for label in labels)
        return self._is_only(_ENDING, _OF_ENDING) and self._words[-1] != "cover"

    def _has(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in self._words)

    def _is_only(self, subject: str, qualifiers: str) -> bool:
        either = f"{subject}|{qualifiers}"
        return self._has(subject) and all(re.fullmatch(either, word) for word in self._words)
