"""Says why the integrator could not go on."""

from nlident.compiler.ode.abi import Status
from nlident.compiler.ode.program import FlowProgram
from nlident.evaluation.engine import Integration
from nlident.evaluation.integrated import MOST_STEPS
from nlident.evaluation.setup import Setup


def why_it_stopped(setup: Setup, integration: Integration | None, experiment: int) -> str:
    """A clause to follow the place of the first failure, if there is more to say."""
    if integration is None:
        return ""
    status, time = integration.statuses[experiment], f"t = {integration.times[experiment]:.6g}"
    if status == Status.BAD_DELAY:
        return ", because a delay is negative or not finite; give it the lower bound 0"
    if status == Status.UNSTEADY:
        return ", because it comes to no steady state: it oscillates, or keeps growing or drifting"
    if status == Status.CHATTER:
        return (
            f", because the ODE chatters: from {time} on, a switch or an event comes again and "
            "again without end. Give it hysteresis, a dead band or a state of rest"
        )
    if status == Status.TOO_MANY_STEPS:
        return (
            f", because from {time} on, it would take over {MOST_STEPS:,} steps to reach that "
            f"sample. {_too_many_steps(setup)}"
        )
    return f"; the ODE could be followed as far as {time}" if status else ""


def _too_many_steps(setup: Setup) -> str:
    flow = setup.compiled.program
    if isinstance(flow, FlowProgram) and flow.lacks_jacobian:
        return f"The ODE is stiff, and too large for Rosenbrock steps: {flow.lacks_jacobian}"
    if setup.stepping.integrator in ("euler", "rk4"):
        return f'The ODE may be too stiff for integrator="{setup.stepping.integrator}"'
    return "The ODE may oscillate very fast there, or escape to infinity"
