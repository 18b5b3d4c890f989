"""Draw the README's picture of a day with and without smart charging.

Usage: python docs/plot_day.py docs/images/day.png

It trains the recipe `linear` briefly on the generated station `residential`, and draws a typical
test day. It takes about a minute.
"""

import sys
import tempfile

import matplotlib.pyplot as plt
import pandas as pd
import torch

import evcs_torch

STATION = "residential"
TRAINING = {"steps": 2_000_000, "num_envs": 256, "learning_rate": 0.02, "validations": 5}
SLOT = pd.Timedelta(minutes=15)
SLOT_HOURS = 0.25
DAY_START = pd.Timedelta(hours=12)  # a day runs from noon to noon, so that it holds a whole night
SAME_ENERGY = 0.01  # the largest difference, as a share of the day's energy
PLAIN, SMART = "Charging on arrival", "Smart charging"
COLOURS = {PLAIN: "#d55e00", SMART: "#0072b2"}


def played_slots() -> pd.DataFrame:
    """Return the price per MWh and both policies' total kW, for each slot of the test days."""
    with tempfile.TemporaryDirectory() as folder:
        run = evcs_torch.train(STATION, "linear", out=folder, **TRAINING)
        results = [evcs_torch.evaluate(policy, STATION) for policy in ("immediate", run)]
    power_kw = [result.schedule().groupby("time").kw.sum() for result in results]
    table = pd.concat(power_kw, axis=1, keys=list(COLOURS), sort=True).asfreq(SLOT).fillna(0)
    table = table.tz_localize(None)
    return table.assign(price=prices()).dropna()


def prices() -> pd.Series:
    """Return the price per MWh in each slot of the test days, as a policy sees it."""
    days = evcs_torch.make(STATION, 1, days="test").days
    env = evcs_torch.make(STATION, len(days), days="test", normalize=False, device="cpu")
    obs, _ = env.reset(options={"day": days})
    midnights, found = pd.to_datetime(days, format="%Y%m%d"), []
    for slot in range(96):
        price = obs[:, env.feature_names.index("price")]
        found.append(pd.Series(price.tolist(), midnights + slot * SLOT))
        obs, *_ = env.step(torch.ones(len(days), 1))
    return pd.concat(found).sort_index()


def costs(slots: pd.DataFrame) -> pd.Series:
    """Return what each policy pays for the energy of these slots."""
    return slots[list(COLOURS)].mul(slots.price / 1000 * SLOT_HOURS, axis=0).sum()


def median_day(table: pd.DataFrame) -> pd.DataFrame:
    """Return the slots of the day with the median saving.

    Only days on which both policies deliver the same energy count. On the others, some charging has
    moved to another day, and the two costs could not be compared.
    """
    days = [day for _, day in table.groupby((table.index - DAY_START).date) if len(day) == 96]
    days = [day for day in days if abs(day[SMART].sum() / day[PLAIN].sum() - 1) < SAME_ENERGY]
    days.sort(key=lambda day: costs(day)[PLAIN] - costs(day)[SMART])
    return days[len(days) // 2]


def main(out: str) -> None:
    day = median_day(played_slots())
    edges = [12 + slot * SLOT_HOURS for slot in range(len(day) + 1)]
    figure, (top, bottom) = plt.subplots(
        2, figsize=(8, 4), sharex=True, height_ratios=(1, 2), layout="constrained"
    )
    top.stairs(day.price, edges, baseline=None, color="#444444", linewidth=1.5)
    top.set_title("One day at an apartment garage (generated data)", size=11, loc="left")
    top.set_ylabel("Price,\n€ per MWh")
    for name, cost in costs(day).items():
        label = f"{name}: {day[name].sum() * SLOT_HOURS:.0f} kWh for €{cost:.2f}"
        bottom.stairs(day[name], edges, fill=True, color=COLOURS[name], alpha=0.15)
        bottom.stairs(day[name], edges, color=COLOURS[name], linewidth=1.5, label=label)
    bottom.set_ylabel("Power of all\nchargers, kW")
    bottom.set_xticks(range(12, 37, 3), [f"{hour % 24:02}:00" for hour in range(12, 37, 3)])
    bottom.set_xlim(12, 36)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
