"""From an ODE's graphs to steps: equal ones within the graph, or a flow for the integrator."""

from nlident.compiler.ode.description import Ode, TracedEvent

__all__ = ["Ode", "TracedEvent"]
