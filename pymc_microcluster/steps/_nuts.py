"""PyMC's NUTS, fitted to the continuous variables of a model that also has labels."""

import contextlib
import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.base_hmc import HMCStepData
from pymc.step_methods.hmc.nuts import Proposal
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_microcluster.samplers import _trajectory as rows
from pymc_microcluster.samplers._trajectory import add_point, drift


class _ConditionalScales(QuadPotentialDiagAdapt):
    """Learns the mass matrix from the variance of the gradients, instead of that of the draws.

    NUTS moves while the labels stand still. The draws also spread with every change of the labels,
    but the gradients' variance is the mean precision given them.
    """

    _var: np.ndarray
    _stds: np.ndarray
    _inv_stds: np.ndarray

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        super().update(grad, grad, tune)

    def _update_from_weightvar(self, weightvar: Any) -> None:
        super()._update_from_weightvar(weightvar)
        self._var, self._stds, self._inv_stds = 1 / self._var, self._inv_stds, self._stds


class ConditionalNUTS(pm.NUTS):
    """``pm.NUTS`` with a mass matrix for the distribution given the labels, and a compiled tree.

    From the same start and random numbers, the tree ends at the same draw as PyMC's.
    """

    def __init__(self, vars: Any = None, **options: Any) -> None:
        super().__init__(vars, **options)
        given = any(options.get(name) is not None for name in ("potential", "scaling"))
        self._is_compiled = not given and np.dtype(self.potential.dtype) == np.float64
        if not given:
            self.potential.__class__ = _ConditionalScales
        if self._is_compiled:
            # Checking the position's type takes longer than the gradient of a small model.
            self._logp_dlogp_func._pytensor_function.trust_input = True

    def astep(self, q0: Any) -> Any:
        """Make one draw."""
        return super().astep(q0._replace(data=np.asarray(q0.data, self.potential.dtype)))

    def _hamiltonian_step(self, start: Any, p0: np.ndarray, step_size: float) -> HMCStepData:
        if self._is_compiled:
            state = self.rng.bit_generator.state
            with contextlib.suppress(ValueError):
                if found := self._grow(start, float(step_size)):
                    return found
            # PyMC follows the same path again, and reports the divergence or the error.
            self.rng.bit_generator.state = state
        return super()._hamiltonian_step(start, p0, step_size)

    def _grow(self, start: Any, step_size: float) -> HMCStepData | None:
        """Double the trajectory until it turns; return None if it diverges."""
        early = self.tune and self.iter_count < 200
        deepest = self.early_max_treedepth if early else self.max_treedepth
        function, names = self.integrator._logp_dlogp_func, start.q.point_map_info
        scales, energy = self.potential._var, float(start.energy)
        trees, numbers = np.empty((deepest + 1, 5, len(scales))), np.empty((deepest + 1, 4))
        trees[0, rows.POSITION], trees[0, rows.GRADIENT] = start.q.data, start.q_grad
        trees[0, rows.MOMENTUM :], numbers[0] = start.p, (0.0, energy, start.model_logp, 0)
        ends = {sign: trees[0, : rows.FIRST].copy() for sign in (1, -1)}
        reach, errors, depth, turned = {1: 0, -1: 0}, [], 0, False
        while depth < deepest and not turned:
            sign = 1 if self.rng.random() < 0.5 else -1
            end, step, uniforms = ends[sign], sign * step_size, self.rng.random(2**depth)
            trees[0, rows.FIRST] = ends[-sign][rows.MOMENTUM]
            trees[0, rows.LAST] = end[rows.MOMENTUM]
            depth += 1
            for count in range(len(uniforms)):
                drift(end, scales, step)
                logp, end[rows.GRADIENT] = function(end[rows.POSITION], names)
                reach[sign] += sign
                point = float(logp), float(reach[sign]), energy
                error, turned = add_point(end, scales, step, point, count, uniforms, trees, numbers)
                if not error < self.Emax:
                    return None
                errors.append(error)
                if turned:
                    break
        _, found_energy, logp, index = numbers[0].tolist()
        accept = sum(math.exp(-max(error, 0.0)) for error in errors) / len(errors)
        stats = {
            "depth": depth,
            "mean_tree_accept": accept,
            "energy_error": found_energy - energy,
            "energy": found_energy,
            "tree_size": len(errors),
            "max_energy_error": max(errors, key=abs),
            "model_logp": logp,
            "index_in_trajectory": int(index),
            "reached_max_treedepth": not (turned or self.tune),
        }
        position = start.q._replace(data=trees[0, rows.POSITION].copy())
        proposal = Proposal(position, trees[0, rows.GRADIENT], found_energy, logp, int(index))
        return HMCStepData(proposal, accept, None, stats)
