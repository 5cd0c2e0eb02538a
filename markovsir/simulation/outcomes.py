"""Which of the usual outcomes the runs of a model have."""

from markovsir.chains.chain import Chain
from markovsir.epidemic.epidemic import Epidemic
from markovsir.errors import InvalidModel


def lacking_outcomes(epidemic: Epidemic[Chain]) -> dict[str, str]:
    """Why a model that does not say who is infected, or who can be, has no final_size, duration or peak."""
    checks = {
        "final_size": epidemic.check_cases,
        "duration": lambda: epidemic.over,
        "peak": epidemic.check_infected,
    }
    lacking = {}
    for name, check in checks.items():
        try:
            check()
        except InvalidModel as cause:
            lacking[name] = str(cause)
    return lacking
