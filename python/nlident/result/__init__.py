"""What a fit returns."""

from nlident.result.result import Optimum, Result

__all__ = ["Optimum", "Result"]
