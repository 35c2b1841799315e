from bayesbm.group_credibility.buhlmann_straub import credibility

__all__ = ["credibility"]
