"""However a batch is cut, over devices, into slices or into narrower chunks, it is the same search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojit
from evojit._jax import arrays, compiler, jaxprs
from evojit.running.batches import planning, traced

from .toy import assert_close, assert_identical, bowl, costly, minimize, shifted


@pytest.fixture
def plans(monkeypatch, narrow_chunks):
    """Those that are compiled."""
    seen, segments_for = [], traced.segments_for
    monkeypatch.setattr(traced, "segments_for", lambda *given: seen.append(given[2]) or segments_for(*given))
    return seen


def plan_for(devices=None, **sizes):
    """By default for CatCMA in about five variables."""
    usual = {"num_runs": 1, "generations": 1, "population_size": 10, "state_arrays": 28, "state_numbers": 300}
    others = {"has_models": False, "objective_work": 100, "bytes_per_run": 1}
    return planning.first_plan(
        devices or tuple(jax.devices()), 1e9, planning.JobSizes(**usual | others | sizes)
    )


@pytest.mark.parametrize("count", [3, 4])
def test_a_costly_run_is_spread_over_the_devices(count, plans, monkeypatch):
    def noisy(params, key):
        return costly(params) + 1e-3 * jax.random.normal(key)

    options = {"stochastic": True, "record": True, "max_evaluations": 40}
    initial = [{"x": [0.1 * index, 0.0], "c": "a"} for index in range(count)]
    spread = minimize(noisy, initial=initial, **options)
    monkeypatch.setattr(traced, "default_devices", lambda: (jax.devices()[0],))
    alone = minimize(noisy, initial=initial, **options)
    assert [(len(plan.devices), plan.slices.spread) for plan in plans] == [(2, 2), (1, 1)]
    assert_close(spread, alone)


def test_each_device_evaluates_its_share_of_a_spread_population():
    seen = []

    def watched(params):
        jax.debug.callback(lambda x: seen.append(np.asarray(x).tobytes()), params["x"])
        return costly(params)

    result = minimize(watched, max_evaluations=40)
    jax.effects_barrier()
    assert len(seen) == len(set(seen)) == result.evaluations == 40


def test_a_cheap_run_keeps_to_one_device(plans):
    minimize(lambda params: bowl(params))
    assert [(len(plan.devices), plan.effort) for plan in plans] == [(1, compiler.Effort.LOWEST)]


@pytest.mark.parametrize(
    ("runs", "population", "expected"), [(1, 256, (8, 8)), (3, 256, (6, 2)), (1, 3, (2, 2)), (5, 256, (5, 1))]
)
def test_the_devices_of_a_few_costly_runs(runs, population, expected):
    plan = plan_for(tuple(jax.devices()) * 4, num_runs=runs, population_size=population, objective_work=1e6)
    assert (len(plan.devices), plan.slices.spread) == expected and plan.size == runs
    assert plan.for_objective.effort == compiler.Effort.FULL


@pytest.mark.parametrize(("generations", "effort"), [(200, "QUICK"), (100_000, "FULL")])
def test_a_long_batch_is_compiled_in_full(generations, effort):
    assert plan_for(num_runs=1024, generations=generations).effort.name == effort


@pytest.mark.parametrize(
    ("sizes", "is_fused"),
    [
        ({"generations": 200}, False),
        ({"generations": 10_000}, True),
        ({"generations": 150, "num_runs": 256}, False),
        ({"generations": 200, "num_runs": 1024}, True),
        ({"generations": 10_000, "objective_work": 1e8, "devices": tuple(jax.devices()[:1])}, False),
        ({"generations": 10_000, "objective_work": 1e8}, True),
        ({"generations": 10_000, "has_models": True}, False),
    ],
)
def test_a_job_is_fused_only_if_that_saves_much(sizes, is_fused):
    assert (plan_for(**sizes).objective_effort is None) == is_fused


def test_the_programs_of_a_stepped_strategy_do_not_depend_on_a_cheap_objective():
    plans = [plan_for(num_runs=256, generations=100, objective_work=work) for work in (1, 1e3, 1e5)]
    assert len({plan._replace(objective_effort=None) for plan in plans}) == 1


def test_a_run_whose_update_outweighs_its_evaluations_keeps_to_one_device():
    assert len(plan_for(objective_work=1e6, state_numbers=10**6).devices) == 1


def hungry(params):
    return jnp.sort(jnp.cos(params["x"][0] * jnp.arange(2.0**14)))[2**13]  # 64 KiB a point


def test_a_hungry_objective_gets_fewer_runs_and_then_fewer_points_at_once(plans, monkeypatch):
    results = []
    for memory in (2**30, 2**20, 2**17):
        monkeypatch.setattr(traced, "device_memory", lambda _, memory=memory: memory)
        results.append(minimize(hungry, num_runs=8, max_evaluations=4))
        assert_close(results[-1], results[0])
    assert [(plan.width, plan.slices.at_once) for plan in plans[:3]] == [(4, None), (4, None), (1, None)]
    assert (plans[-1].width, plans[-1].slices.at_once) == (1, 1)
    monkeypatch.setattr(traced, "device_memory", lambda _: 2**15)
    with pytest.raises(ValueError, match="one point at a time would need"):
        minimize(hungry, num_runs=8)


def test_a_compiler_that_refuses_a_wide_chunk_gets_a_narrower_one(monkeypatch, narrow_chunks):
    compile_chunk = traced.segments_for

    def refusing(*given):
        if given[2].width > 2:
            raise jax.errors.JaxRuntimeError(message)
        return compile_chunk(*given)

    expected, message = minimize(num_runs=8), "RESOURCE_EXHAUSTED: Ran out of memory in memory space hbm"
    monkeypatch.setattr(traced, "segments_for", refusing)
    assert_close(minimize(lambda params: bowl(params), num_runs=8), expected)
    message = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        minimize(lambda params: bowl(params), num_runs=8)


def test_one_chunk_drops_its_finished_runs_and_resumes_to_the_same_bits(plans, monkeypatch, tmp_path):
    def objective(params, shift):
        return shifted(params, shift)

    options = {"num_runs": 16, "per_run": 1.0 * (np.arange(16) == 5), "target": 1e-2, "max_evaluations": 8000}
    wide = minimize(objective, **options)
    assert [plan.width for plan in plans] == [8]
    monkeypatch.setattr(planning, "_COMPILING_A_PROGRAM", 1e5)
    narrow = minimize(objective, **options)
    assert plans[-1].width == 1 and narrow.evaluations[5] == 8000
    assert_close(narrow, wide)
    part = minimize(objective, checkpoint=tmp_path, callback=lambda r: r.evaluations.max() > 4000, **options)
    assert part.evaluations[5] < 8000
    assert_identical(minimize(objective, checkpoint=tmp_path, **options), narrow)


def test_operations_count_each_round_of_a_scan():
    def count(function):
        return jaxprs.operations(jax.make_jaxpr(function)(jnp.ones((32, 32))))

    assert count(jnp.sin) == 32**2 and count(lambda a: a @ a) == 3 * 32**2
    assert count(lambda a: jax.lax.scan(lambda a, _: (jnp.sin(a), None), a, length=50)) == 50 * 32**2


def test_a_brief_program_is_smaller_and_leaves_later_ones_alone():
    def size():
        return len(str(jax.make_jaxpr(lambda a: arrays.matmul(a, a))(jnp.ones((9, 9)))))

    usual = size()
    with compiler.tracing("cpu", compiler.Effort.BRIEF):
        assert size() < usual / 5
    assert size() == usual


@pytest.mark.parametrize("barriers", [compiler._BARRIERS, (("xla_disable_hlo_passes", "no-such-pass"),)])
def test_a_stored_array_is_computed_once_whether_or_not_xla_keeps_barriers(barriers, monkeypatch):
    def twice(a):
        shared = arrays.stored(jnp.floor(a))
        return shared[:3] + 1, shared[2:] * 2

    monkeypatch.setattr(compiler, "_BARRIERS", barriers)
    with compiler.tracing("cpu", compiler.Effort.QUICK):
        text = jax.jit(twice).lower(jnp.ones(8)).compile(compiler.options_for("cpu")).as_text()
    assert text.count(" floor(") == 1


@pytest.mark.parametrize("num_runs", [None, 4])
def test_an_objective_may_have_a_barrier_of_its_own_in_a_small_loop(num_runs):
    def looping(params):
        def halve(value, _):
            return jax.lax.optimization_barrier(value / 2), None

        return jax.lax.scan(halve, 8 * bowl(params), length=3)[0]

    assert_close(minimize(looping, num_runs=num_runs), minimize(num_runs=num_runs))


def test_the_quick_options_compile_a_shape_that_is_fatal_at_a_lower_level(x64, usual_compilation):
    """On AVX-512, LLVM's level 1 has no instruction for the counts of two variables of five categories."""
    problem = evojit.problems.get("sphere_int_com", n_continuous=2, n_integer=2, n_categorical=2)
    options = {"strategy": "catcmawm", "num_runs": 20, "max_evaluations": 5000}
    assert (evojit.minimize(problem.objective, problem.space, **options).best_value < 1e-6).all()


def test_an_option_that_xla_lacks_is_left_out_alone(monkeypatch, usual_compilation):
    monkeypatch.setenv("XLA_FLAGS", "")
    usual = compiler.options_for("cpu")
    monkeypatch.setattr(compiler, "_QUICK", (("xla_cpu_no_such_option", True), *compiler._QUICK))
    assert compiler.options_for("cpu") == usual and "xla_llvm_disable_expensive_passes" in usual
