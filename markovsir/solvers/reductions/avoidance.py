"""The probability of never meeting what a chain avoids, from each of its starts."""

from typing import ClassVar

import numpy as np

from markovsir.arrays import Floats
from markovsir.chains.chain import Chain
from markovsir.errors import InvalidModel
from markovsir.numbers import extended
from markovsir.solvers.goals import cannot_happen
from markovsir.solvers.problems import Avoidance
from markovsir.solvers.protocol import Solver
from markovsir.solvers.reductions.reweighting import chances_of


class AvoidanceSolver(Solver[Chain]):
    methods: ClassVar = {Avoidance: ()}
    ignores_method = is_general = True

    def avoidance(self, problem: Avoidance) -> Floats:
        states = self.chain.start_distribution.states
        try:
            return extended.floats(chances_of(self.chain, self.budget).at(states))
        except InvalidModel as error:
            if error.args != cannot_happen().args:
                raise
            return np.zeros(states.shape[1])
