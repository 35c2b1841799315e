from bayesbm.pricing.tariff import tariff

__all__ = ["tariff"]
