from bayesbm.validation.simulation import simulate

__all__ = ["simulate"]
