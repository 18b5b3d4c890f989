"""One contract for every part of a site, alone and with all the others.

A new part adds its settings to `PARTS`, and its limits to `assert_within_limits`.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from live_site import assert_gives, most_in_a_slot, stored_kwh
from stations import BATTERY, CHARGES, TAPER, WIRING, env_of, line_amps, real_timeline
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import optimal_schedule
from evcs_torch.baselines._plans import following
from evcs_torch.baselines._programme._model import Model
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._site_bill import lines, penalty_per_kwh
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import Days, Station
from evcs_torch.envs._task import Task
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._rule_run import rule_settings
from evcs_torch.runs._run import open_run
from evcs_torch.runs._train import fit

PARTS = {
    "vehicles": {},
    "drivers who err": {"drivers": "stated", "unmet_penalty_per_kwh": 1},
    "chargers with a minimum": {"min_kw": 1.4, "pausing": False},
    "a cap": {"cap_kw": 30},
    "a building": {"connection_kw": 100, "export_price_per_mwh": 20},
    "demand charges": {"demand_charges": CHARGES},
    "circuits": WIRING,
    "a battery": {"battery": BATTERY},
    "a taper": TAPER,
}
PARTS["all"] = {key: value for part in PARTS.values() for key, value in part.items()}
each_part = pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)
TOLERANCE_KW = 1e-3


def site_with(part, days=3, start="2024-01-30", **more):
    timeline = real_timeline(0, days=days, per_day=12, start=start, **part | more)
    return timeline if "connection_kw" in part else replace(timeline, net_load_kw=None)


def replay_of(timeline, **task):
    task = Task(**task)
    return Replay(timeline, task, fit_scaling(timeline, task))


def kw_by_stay(timeline, schedule):
    kw = np.zeros((len(timeline.times), len(timeline.stays.id)))
    kw[schedule.slot, schedule.stay] = 4 * schedule.energy_kwh
    return kw


def battery_kw_of(timeline, schedule):
    is_idle = schedule.battery_kwh is None
    return np.zeros(len(timeline.times)) if is_idle else 4 * schedule.battery_kwh


def flows_kw(timeline, schedule):
    return np.column_stack([kw_by_stay(timeline, schedule), battery_kw_of(timeline, schedule)])


def assert_within_limits(timeline, schedule):
    site, stays, kw = timeline.site, timeline.stays, kw_by_stay(timeline, schedule)
    slot = np.arange(len(kw))[:, None]
    is_here = (stays.arrival <= slot) & (slot < stays.departure)
    assert kw.any() and (kw >= 0).all() and (kw <= stays.max_kw * is_here + TOLERANCE_KW).all()
    missing_kwh = stays.energy_kwh - kw.cumsum(0) / 4
    assert (missing_kwh > -TOLERANCE_KW).all()
    most_kw = 4 * most_in_a_slot(site, missing_kwh + kw / 4)
    assert (kw <= most_kw + TOLERANCE_KW).all()
    is_a_trickle = (kw > 0) & (kw < site.min_kw - TOLERANCE_KW)
    assert (kw > most_kw - TOLERANCE_KW)[is_a_trickle].all()  # it is allowed only to finish
    assert (kw.sum(1) <= (site.cap_kw or np.inf) + TOLERANCE_KW).all()
    battery_kw = battery_kw_of(timeline, schedule)
    if site.battery:
        charge_kwh = stored_kwh(site.battery, battery_kw).cumsum()
        assert battery_kw.min() < 0 and np.abs(battery_kw).max() <= site.battery.max_kw + 1e-9
        assert charge_kwh.min() > -1e-3 and charge_kwh.max() < site.battery.capacity_kwh + 1e-3
    if site.has_circuits:
        assert_within_the_wiring(timeline, kw, battery_kw)
    left_kw = ((site.connection_kw or np.inf) - timeline.base_kw).clip(min=0)
    assert (kw.sum(1) + battery_kw <= left_kw + TOLERANCE_KW).all()


def assert_within_the_wiring(timeline, kw, battery_kw):
    """By the currents themselves, as complex numbers, and not by the site's rows of weights."""
    site, charger = timeline.site, timeline.stays.charger
    for circuit in site.circuits:
        assert (kw @ [circuit.chargers.get(name, 0) for name in charger]).max() < 12 + TOLERANCE_KW
    for fuse in site.fuses:
        others_kw = 0 if fuse.chargers else timeline.base_kw.clip(min=0) + battery_kw.clip(min=0)
        amps = line_amps(site, charger, kw * np.isin(charger, fuse.chargers or charger), others_kw)
        building_amps = 0 if fuse.chargers else timeline.base_kw[:, None] / 3 / 0.23
        assert (amps < np.maximum(fuse.amps, building_amps) + 0.01).all()


@each_part
@pytest.mark.parametrize("action", ["fraction", "per-vehicle"])
def test_random_actions_break_no_limit(part, action):
    timeline, random = site_with(part), torch.Generator().manual_seed(0)
    replay = replay_of(timeline, action=action)
    shape = replay.batch.action_space.shape
    schedule = replay(lambda obs, _: 2 * torch.randn(len(obs), *shape, generator=random))
    assert_within_limits(timeline, schedule)


@each_part
def test_the_programme_breaks_no_limit_as_mpc(part):
    timeline = site_with(part)
    assert_within_limits(timeline, BASELINES["mpc"](timeline, "least-laxity", None))


@each_part
def test_the_simulator_follows_the_programme_to_its_bill(part, monkeypatch):
    # The programme has no chargers' minimum, and no floor that rests on beliefs.
    timeline = site_with(part, min_kw=0, pausing=True, enforce_floor=False)
    penalty, objectives, solve = penalty_per_kwh(timeline), [], Model.solve

    def solve_and_note(model, *arguments):
        values = solve(model, *arguments)
        cost, low = np.hstack([(block.cost, block.low) for block in model._variables])
        objectives.append(cost @ (values - low.clip(min=0)))
        return values

    monkeypatch.setattr(Model, "solve", solve_and_note)
    kwh = flows_kw(timeline, optimal_schedule(timeline, penalty)) / 4

    def plans(state, rules):
        for slot, stay, count in zip(state.slot, state.stay.numpy(), state.count, strict=True):
            yield kwh[slot, [*stay[:count], *[-1] * bool(rules.battery)]]

    replayed = replay_of(timeline, action="per-vehicle").with_state(following(plans))
    np.testing.assert_allclose(flows_kw(timeline, replayed), 4 * kwh, atol=TOLERANCE_KW)
    its_bill = sum(objectives) + penalty * kwh[:, :-1].sum()  # it also counts what is delivered
    if timeline.site.battery:  # and then the whole of each peak
        its_bill -= lines(timeline, 0.0).demand.sum()
    assert bill(timeline, replayed).cost == pytest.approx(its_bill, abs=0.01)


@pytest.fixture(scope="module", params=list(product(["linear", "mpc"], PARTS)), ids="-".join)
def stored(request, tmp_path_factory):
    """A run, two days for it that span a month's end, and its schedule on those or any days."""
    (policy, part), folder = request.param, tmp_path_factory.mktemp("run")
    whole = site_with(PARTS[part], days=17, start="2024-01-16")
    # Validation comes first, since under a demand charge a replay begins with its month.
    days = Days(whole.select(2, 15), whole.select(0, 2), whole.select(15, 17))
    if policy == "mpc":
        run = fit(rule_settings(Station(site=whole.site), policy), days, {}, folder)
    else:
        run = open_run(untrained_run(folder, days.train, policy))
    actor, task, scaling = run.checkpoint.actor, run.manifest.settings.task, run.manifest.scaling
    schedule_on = partial(schedule_of, actor, task=task, scaling=scaling)
    return SimpleNamespace(
        folder=folder, days=days.test, schedule=schedule_on(days.test), schedule_on=schedule_on
    )


def test_the_controller_gives_the_schedule_of_evaluate(stored):
    assert_gives(stored.schedule, evcs_torch.load(stored.folder), stored.days)


def with_another_future(timeline, now):
    """Other prices, loads and arrivals after `now`; and drivers who err then leave sooner."""
    is_later, stays = np.arange(len(timeline.times)) > now, timeline.stays
    energy_kwh = np.where(stays.arrival > now, stays.energy_kwh / 2, stays.energy_kwh)
    stays = stays._replace(energy_kwh=energy_kwh)
    if timeline.site.drivers != "exact":
        stays_on = (stays.departure > now + 2) & (stays.arrival <= now)
        fits = stays.energy_kwh <= (stays.departure - 1 - stays.arrival) * stays.max_kw / 4
        if timeline.taper:
            fits = stays.energy_kwh <= timeline.taper.reach(stays.departure - 1 - stays.arrival)
        stays = stays._replace(departure=stays.departure - (stays_on & fits))
    load_kw = None if timeline.net_load_kw is None else timeline.net_load_kw + 20 * is_later
    price = timeline.market_price + 500 * is_later
    return replace(timeline, stays=stays, market_price=price, net_load_kw=load_kw)


def assert_blind_to_the_future(days, schedule, schedule_on):
    now = len(days.times) - 96
    changed = with_another_future(days, now)
    one, other = flows_kw(days, schedule), flows_kw(changed, schedule_on(changed))
    assert one[: now + 1].any() and (one != other).any()
    np.testing.assert_array_equal(one[: now + 1], other[: now + 1])


def test_a_changed_future_leaves_a_runs_earlier_decisions_alone(stored):
    assert_blind_to_the_future(stored.days, stored.schedule, stored.schedule_on)


@each_part
def test_a_changed_future_leaves_the_earlier_decisions_of_mpc_by_name_alone(part):
    def schedule_on(days):
        return BASELINES["mpc"](days, "", None)

    days = site_with(part, days=2)
    assert_blind_to_the_future(days, schedule_on(days), schedule_on)


@each_part
@pytest.mark.parametrize("action", ["fraction", "per-vehicle"])
def test_gradients_agree_with_finite_differences(part, action):
    env = env_of(site_with(part), 3, "tensor", differentiable=True, action=action)
    env.reset(seed=0)
    random, start = torch.Generator().manual_seed(0), env.state
    shape = (70, 3, *env.single_action_space.shape)
    actions = 1.6 * torch.rand(shape, generator=random, dtype=torch.float64) - 0.8

    def returns(actions):
        state, total = start, 0
        for each in actions:
            state, _, reward, _ = env.transition(state, each)
            total = total + reward
        return total

    (gradient,) = torch.autograd.grad(returns(actions.requires_grad_()).sum(), actions)
    direction = torch.randn(shape, generator=random, dtype=torch.float64)
    if action == "per-vehicle":
        direction[..., 1] = 0  # the score only sets an order
    with torch.no_grad():
        step = 1e-7
        slope = (
            (returns(actions + step * direction) - returns(actions - step * direction)) / step / 2
        )
    assert slope.abs().min() > 1e-3
    along = (gradient * direction).transpose(0, 1).flatten(1).sum(1)
    torch.testing.assert_close(along, slope, rtol=1e-3, atol=1e-5)


@each_part
def test_the_step_with_gradients_is_one_graph(part):
    env = env_of(site_with(part), 3, "tensor", differentiable=True, representation="totals")
    env.reset(seed=0)
    shape = (3, *env.single_action_space.shape)
    for _ in range(40):
        env.step(torch.zeros(shape))

    def gradient(transition):
        action = torch.full(shape, 0.1, requires_grad=True)
        _, obs, reward, _ = transition(env.state, action)
        return torch.autograd.grad(reward.sum() + obs.sum(), action)[0]

    torch.compiler.reset()
    compiled = torch.compile(env.transition, fullgraph=True, backend="aot_eager")
    assert gradient(env.transition).any()
    torch.testing.assert_close(gradient(compiled), gradient(env.transition))
