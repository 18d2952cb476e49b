"""What a fit returns."""

from nlident.result.result import Candidate, Optimum, Result

__all__ = ["Candidate", "Optimum", "Result"]
