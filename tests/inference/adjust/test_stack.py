"""Many fields' adjustments as one."""

import jax
import numpy as np
import pytest

import dwjax as dw
from tests import cases

RHOS = np.array([2.7, 3.0, 3.4, 3.1])


def test_each_field_gets_the_value_and_the_gradient_of_its_own_adjustment():
    prewhitened = dw.fit(dw.DebiasedWhittle(cases.field(1), prewhiten=True), dw.Exponential())
    adjustments = [cases.adjustment("auto"), cases.adjustment("C1"), dw.adjust(prewhitened)]
    adjustments.append(dw.adjust(prewhitened, "C1"))
    stack = dw.stack_adjustments(adjustments)

    def singly(rhos):
        return [
            a.log_prob({"rho": x, "sigma": 1.5}) for a, x in zip(adjustments, rhos, strict=True)
        ]

    np.testing.assert_allclose(stack.log_prob({"rho": RHOS, "sigma": 1.5}), singly(RHOS))
    total = jax.grad(lambda rhos, stack: stack.log_prob({"rho": rhos, "sigma": 1.5}).sum())
    differences = np.subtract(singly(RHOS + 1e-5), singly(RHOS - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(total)(RHOS, stack), differences, rtol=1e-4)


def test_the_program_does_not_grow_with_the_number_of_fields():
    def lines(count):
        stack = dw.stack_adjustments([cases.adjustment("auto")] * count)
        program = jax.jit(lambda stack, rhos: stack.log_prob({"rho": rhos, "sigma": 1.5}))
        return program.lower(stack, np.full(count, 3.0)).as_text().count("\n")

    assert lines(50) == lines(3)


def test_what_does_not_match_is_refused():
    stack = dw.stack_adjustments([cases.adjustment("auto")] * 3)
    with pytest.raises(ValueError, match="for each of the 3 fields"):
        stack.log_prob({"rho": RHOS, "sigma": 1.5})
    with pytest.raises(ValueError, match="Give a value for each of rho, sigma"):
        stack.log_prob({"rho": 3.0})
    with pytest.raises(ValueError, match="must be positive"):
        stack.log_prob({"rho": -RHOS[:3], "sigma": 1.5})
    with pytest.raises(TypeError, match="a list of results"):
        dw.stack_adjustments([cases.fit()])
    with pytest.raises(TypeError, match=r"numpyro\.factor"):
        dw.WhittleField(dw.Exponential(3.0, 1.5), cases.grid(), adjustment=stack)
    other = dw.adjust(
        dw.fit(cases.fit().likelihood, dw.Exponential(rho=3.0)), "C1", interpolate=False
    )
    with pytest.raises(ValueError, match="a kernel of one form"):
        dw.stack_adjustments([cases.adjustment("auto"), other])


@pytest.mark.slow
def test_a_batch_from_vmap_serves_in_the_same_way():
    def adjusted(values):
        field = dw.Field(values, mask=cases.grid().mask)
        return dw.adjust(dw.fit(dw.DebiasedWhittle(field), dw.Exponential()), "C1")

    batch = jax.jit(jax.vmap(adjusted))(np.stack([cases.field(key).values for key in range(4)]))
    singly = [
        jax.tree.map(lambda x, i=i: x[i], batch).log_prob({"rho": rho, "sigma": 1.5})
        for i, rho in enumerate(RHOS)
    ]
    for stack in (batch, dw.stack_adjustments(batch)):
        np.testing.assert_allclose(stack.log_prob({"rho": RHOS, "sigma": 1.5}), singly)
