from bayesbm.pricing.price import price

__all__ = ["price"]
