"""What a desk waits for each morning, as whole commands. An earlier commit can run beside this one."""

import datetime
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import say, show
from benchmarks.waiting import cube_flags, run_command, trees_of

DAYS = ("2024-07-31", "2024-08-01", "2024-08-02")
_HEADER = "name,type,expiry,start,end,tenor,strike,floor_strike,notional,exercise period,cms tenor\n"
# As in the book of the three days.
_MIX = ("swap",) * 4 + ("cap", "floor", "collar") + ("swaption",) * 5 + ("bermudan",) * 2 + ("cms cap",)


def mixed_book(count, today, years, kinds=_MIX, seed=0):
    """The text of a sheet of dated trades, which all start after today and end within so many years."""
    random = np.random.default_rng(seed)
    today = datetime.date.fromisoformat(today)

    def row(number):
        kind = kinds[number % len(kinds)]
        cms_years = 5 * (kind == "cms cap")
        length = int(random.integers(2, years - 1 - cms_years))
        start = today + datetime.timedelta(int(random.integers(30, 365 * (years - length - cms_years) - 30)))
        start += datetime.timedelta(max(0, 7 - start.weekday()) * (start.weekday() > 4))
        end = start.replace(year=start.year + length, day=min(start.day, 28))
        side = random.choice(["payer", "receiver"])
        terms = {
            "swap": f"{side} swap,,{start},{end},",
            "swaption": f"{side},{start},,,{length}Y",
            "bermudan": f"bermudan {side},{start},,{end},",
        }.get(kind, f"{kind},,{start},{end},")
        strikes = f"{random.uniform(3.3, 4.5):.2f}%,{'3%' * (kind == 'collar')}"
        notional = f"{random.choice([-1, 1]) * random.integers(10, 100)}m"
        return f"T{number},{terms},{strikes},{notional},{'1Y' * (kind == 'bermudan')},{'5Y' * bool(cms_years)}\n"

    return _HEADER + "".join(map(row, range(count)))


def _programs_in(cache):
    return len(list(Path(cache).glob("jit*-cache")))


def _run_side_by_side(trees, scratch, jobs):
    """Each job is a function from a tree's own folder to the command's words. The trees take turns."""
    rows = []
    for title, words_in in jobs.items():
        seconds, compiled = [], []
        for name, tree in trees.items():
            folder = Path(scratch, name)
            folder.mkdir(exist_ok=True)
            before = _programs_in(folder / "cache")
            began = time.perf_counter()
            run_command(tree, folder / "cache", words_in(folder))
            seconds.append(time.perf_counter() - began)
            compiled.append(_programs_in(folder / "cache") - before)
        rows.append([title, seconds[0], compiled[0]])
        rows[-1] += [seconds[1], compiled[1], seconds[1] / seconds[0]] if len(trees) > 1 else []
    show(["", "now (s)", "compiled", "earlier (s)", "compiled", "times faster"][: len(rows[0])], rows)


def three_days(folder, earlier):
    """`calibrate`, `risk` and `pnl` on three days in a row, from an empty cache; then `risk` on larger books."""
    if folder is None:
        return say("it needs --market")
    daily = folder / "usd-sofr-2024-daily"
    fixings = ["--fixings", daily / "fixings.csv"]

    def calibrate(day, own):
        files = ["--curve", daily / DAYS[day] / "curve.csv", "--swaptions", daily / DAYS[day] / "swaptions.csv"]
        dated = ["--index", "USD-SOFR", "--valuation-date", DAYS[day], "--max-maturity", "10Y"]
        start = ["--start", own / f"{day - 1}.json"] if day else []
        return ["calibrate", *files, *dated, *start, "--out", own / f"{day}.json", "--no-plot"]

    def risk(day, book, own):
        return ["risk", own / f"{day}.json", book, *fixings]

    def pnl(day, own):
        return ["pnl", own / f"{day - 1}.json", own / f"{day}.json", daily / "book.csv", *fixings]

    with tempfile.TemporaryDirectory() as scratch:
        jobs = {}
        for day in range(3):
            jobs[f"day {day + 1}: calibrate"] = lambda own, day=day: calibrate(day, own)
            jobs[f"day {day + 1}: risk"] = lambda own, day=day: risk(day, daily / "book.csv", own)
            jobs |= {f"day {day + 1}: pnl": lambda own, day=day: pnl(day, own)} if day else {}
        for count in (4, 135):
            sheet = Path(scratch, f"{count} more.csv")
            more = mixed_book(count, DAYS[2], 10, _MIX[3::3] if count < len(_MIX) else _MIX).splitlines()[1:]
            sheet.write_text((daily / "book.csv").read_text() + "".join(f"{row},,\n" for row in more))
            jobs[f"risk, {count} more trades"] = lambda own, sheet=sheet: risk(2, sheet, own)
        return _run_side_by_side(trees_of(earlier), scratch, jobs)


def _exposures(folder, earlier, counts):
    if folder is None:
        return say("it needs --market")
    with tempfile.TemporaryDirectory() as scratch:
        jobs = {"calibrate": lambda own: ["calibrate", *cube_flags(folder), "--out", own / "model.json", "--no-plot"]}
        for title, count in counts.items():
            sheet = Path(scratch, f"{count}.csv")
            sheet.write_text(mixed_book(count, "2025-02-10", 30))
            flags = ["--paths", "4096", "--spread", "100bp"]
            jobs[title] = lambda own, sheet=sheet, flags=flags: ["exposure", own / "model.json", sheet, *flags]
        return _run_side_by_side(trees_of(earlier), scratch, jobs)


def sixty_trades(folder, earlier):
    """`exposure` with CVA of 60 mixed dated trades, on 4,096 paths of the SOFR cube's model. Then the same again."""
    _exposures(folder, earlier, {"first run": 60, "with the cache": 60})


def large_sets(folder):
    """The same for 200 trades, twice, and then for 2,000."""
    _exposures(folder, None, {"200, first run": 200, "200": 200, "2,000": 2000})
