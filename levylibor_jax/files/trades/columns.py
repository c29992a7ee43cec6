"""The columns of a trade table, the words that its cells may hold, and which other columns can be left aside."""

import re

from levylibor_jax.dates import calendars
from levylibor_jax.dates.indices import find_index
from levylibor_jax.dates.labels import frequency_label, label_parts
from levylibor_jax.files.sheets.cells import AMOUNT_SCALES, CURRENCIES, words
from levylibor_jax.files.sheets.columns import Choices, Column
from levylibor_jax.files.sheets.grids import Cell, is_broken
from levylibor_jax.files.sheets.tables import is_neutral

SCALE = "|".join(AMOUNT_SCALES)
_AMOUNT_UNIT = rf"amount|in|[a-z]{{3}}|{SCALE}|({SCALE})({CURRENCIES})|({CURRENCIES})({SCALE})"
_FLOATING = r"(float(ing)?|flt|index)( leg| rate)?"
_DAY_COUNT = r"(day ?count( convention| fraction| basis)?|dcc|dcf|basis)"
_PERIOD = r"(period|freq(uency)?)"
_CALL = r"(exercise|call|cancel(lation)?)"


def _meaning(value: object, spellings: str) -> dict:
    return dict.fromkeys(spellings.split(","), value)


PAYS = _meaning(True, "payer,pay,pay fixed,p") | _meaning(False, "receiver,receive,rec,receive fixed,rec fixed,r")
SIDES = _meaning(1, "long,buy,buyer,bought,purchase,purchased,b,l")
SIDES |= _meaning(-1, "short,sell,seller,sold,sale,writer,written,s")
ANSWERS = _meaning(False, "no,n,false,0,0 0") | _meaning(True, "yes,y,true,1,1 0")
STYLES = _meaning("European", "european,e,euro") | _meaning("Bermudan", "bermudan") | _meaning("American", "american")
SETTLEMENTS = _meaning("physical", "physical,swap,delivery,cleared physical,physical cleared")
SETTLEMENTS |= _meaning("par yield", "par yield,cash par yield,par yield cash,par yield curve,irr,cash irr")
SETTLEMENTS |= {
    f"{before}collaterali{z}ed{after}": "collateralised cash"
    for before in ("", "cash ")
    for z in "sz"
    for after in ("", " cash", " cash price")
} | {"ccp": "collateralised cash"}
STUBS = {stub: stub for stub in calendars.STUBS} | {"front": "short front", "back": "short back"}
STUBS |= {stub.replace("front", "initial").replace("back", "final"): stub for stub in calendars.STUBS}
ROLLS = {roll: roll for roll in calendars.ROLLS} | {"mf": "modified following", "f": "following", "p": "preceding"}
ROLLS |= _meaning("modified following", "modfollowing,mod following,modifiedfollowing")
HOLDERS = _meaning(True, "us,ours,we") | _meaning(False, "them,theirs,counterparty")
FUNDING = _meaning(False, "fixed") | _meaning(True, "index,floating")
AVERAGED = _meaning(
    True, "averaged,average,averaging,simple,arithmetic,arithmetic average,simple average,weighted average"
)
AVERAGED |= _meaning(False, "compounded,compound,compounding,daily compounded,ois compounding")
ARREARS = _meaning(True, "in arrears,arrears") | _meaning(False, "in advance,advance")
RULES = _meaning("short back", "forward,forwards") | _meaning("short front", "backward,backwards")
RULES |= _meaning("IMM", "imm,third wednesday")
DAILY = {"daily", "1d", "any day", "any time", "anytime", "continuous"}


_YES_OR_NO = Choices(ANSWERS, "yes or no")

# `Row.term` reads a cell by what its column holds.
COLUMNS = {
    "name": Column(r"(trade |deal )?name|trade|deal|label", "any text"),
    "id": Column(r"(trade |deal |bond |swap )?(id|ref(erence)?)", "in its place"),
    "type": Column(
        r"(trade |product |instrument )?type|product|instrument|kind", "one of the [types](#types-of-trade)"
    ),
    "index": Column(
        r"(float(ing)? )?(rate |reference )?index( name)?|(reference|ref|floating) rate( option)?|benchmark",
        "a [named index](trades.md#an-index-and-a-valuation-date); by default the model's",
    ),
    "discounting": Column(
        r"discount(ing)? (curve|index)|discounting",
        "must not name another index than the model's",
        title="discount curve",
    ),
    # Before the expiry, which 'fixing' in days would be.
    "fixing_lag": Column(r"(fixing|reset) (lag|days)", "how long before its period a rate fixes", "business days"),
    "expiry": Column(
        r"(option )?(expiry|expiration|exercise|fixing)( date)?|first (call|exercise)( date)?",
        "when an option expires, or a right can first be used",
        "time",
    ),
    "start": Column(r"(swap )?(start|effective)( date)?", "when a swap or a leg starts; empty is spot", "time"),
    "end": Column(
        r"(swap )?(end|maturity|termination)( date)?", "when it ends; it may be empty for one period", "time"
    ),
    "tenor": Column(r"(swap )?(tenor|length)", "in place of the end; if both are given they must agree", "length"),
    "strike": Column(
        r"(strikes?|k)( rate)?|fixed rate",
        "also `ATM`, `ATM+50bp` or [`solve`](what-if.md#fair-terms); `3%;3.5%` gives steps",
        "rate",
    ),
    "coupon": Column(r"(fixed )?coupon( rate)?", "of a bond, a swap or a range accrual", "rate"),
    "cap_strike": Column(r"cap (strikes?( rate)?|rate)", "of a cap or a collar", "rate"),
    "floor_strike": Column(r"floor (strikes?( rate)?|rate)", "of a floor or a collar", "rate"),
    "cap": Column(r"(coupon |rate )?cap", "on the coupon with its spread", "rate"),
    "floor": Column(r"(coupon |rate )?floor", "likewise", "rate"),
    "gearing": Column(r"gearing|leverage", "times the rate"),
    "spread": Column(
        rf"({_FLOATING} )?(spread|margin)", "added to the floating rate; `10bp;30bp` gives steps", "spread"
    ),
    "notional": Column(
        rf"(notionals?|nominal|amount|principal|size|face( value)?)( ({_AMOUNT_UNIT}))*",
        "such as `2,500,000` or `2.5m`, negative if short; `8m;6m;4m` gives one for each period",
    ),
    "side": Column(
        r"side|position|direction|(long|buy|bought|b|l) (or )?(short|sell|sold|s)",
        "the position, beside a positive notional",
        Choices(SIDES, "long or short"),
    ),
    "pays": Column(
        r"pay(er)? ?(or )?rec(eiver?)?( fixed)?|p r",
        "who pays the fixed rate, if the type does not say",
        Choices(PAYS, "payer or receiver"),
        title="pay or receive",
    ),
    "period": Column(rf"({_FLOATING}|caplet) ({_PERIOD}|tenor)|period", "of the floating rate", "frequency"),
    "fixed_period": Column(rf"fixed (leg )?{_PERIOD}", "of the fixed leg", "frequency"),
    "day_count": Column(rf"({_FLOATING} )?{_DAY_COUNT}", "of the floating coupons' accrual, or of a bond"),
    "fixed_day_count": Column(rf"fixed (leg )?{_DAY_COUNT}", "of the fixed leg"),
    "spot_lag": Column(r"spot (lag|days)", "in place of the index's", "business days"),
    "payment_lag": Column(r"pay(ment)? (lag|delay)", "likewise", "business days"),
    "calendar": Column(r"(holiday )?calendar", "likewise; fixings keep the index's own"),
    "roll": Column(
        r"roll( convention)?|business day convention|bdc",
        "likewise, or `IMM`",
        Choices(ROLLS, ", ".join(calendars.ROLLS)),
        title="roll convention",
    ),
    "end_of_month": Column(r"end of month|eom", "whether dates keep to month ends", _YES_OR_NO),
    "stub": Column(
        r"stub( type)?",
        "by default short front. A back stub counts periods forward",
        Choices(STUBS, ", ".join(calendars.STUBS)),
    ),
    "backward": Column(
        r"backward( looking)?", "whether a cap is on a compounded rate; by default as the index", _YES_OR_NO
    ),
    "style": Column(
        r"(exercise |option |call )?style|(exercise|call) type",
        "a bond may be American, and is then called on any day",
        Choices(STYLES, "European, or Bermudan for a swaption"),
    ),
    "exercised": Column(
        r"(exercised|called)( on)?",
        "whether a right [has been used](trades.md#trades-that-age); of a straddle, `payer` or `receiver`",
        Choices(ANSWERS, "yes, no, or the date"),
    ),
    # Before the settlement, which 'settlement' in days would be.
    "settlement_lag": Column(r"settle(ment)? (lag|days|delay)", "of a bond", "business days"),
    "ex_coupon_days": Column(
        r"ex (coupon|dividend|div|interest)( period| lag)?( business)?( bd)?",
        "of a bond",
        "business days",
        default="that a bond never goes ex-coupon",
    ),
    "settlement": Column(
        r"settle(ment)?( type| method| style)?|delivery",
        "of a swaption",
        Choices(SETTLEMENTS, "physical, collateralised cash or par yield"),
        default="physical settlement",
    ),
    "currency": Column(r"currency|ccy", "must be the index's"),
    "exercise": Column(
        rf"{_CALL} (dates|schedule)|(call|cancel(lation)?) date",
        "such as `2Y;3Y`; or a bond's call dates",
        title="exercise dates",
    ),
    "every": Column(
        rf"{_CALL} {_PERIOD}|every", "between exercise dates, from the first", "frequency", title="exercise period"
    ),
    "notice": Column(
        r"(exercise |call )?notice( period)?( (business|calendar) days| bd)?",
        "of exercise, with its unit: `10BD`, `1M`, or a header such as `notice (days)`",
        "length",
    ),
    "fee": Column(rf"{_CALL} fees?", "paid on exercise, with `%` or `bp`", title="exercise fee"),
    "call_price": Column(r"call prices?", "of a bond", "price", default="calls at par"),
    "holder": Column(
        r"(call|cancel(lation)?) right|callable by|cancell?able by",
        "who can cancel the trade",
        Choices(HOLDERS, "us or them"),
        title="call right",
    ),
    "length": Column(r"cms( tenors?| length| index)?", "`10Y`, or `10Y-2Y` for a spread", title="cms tenor"),
    "lower": Column(r"lower (bound|barrier)", "of a range accrual", "rate", title="lower bound"),
    "upper": Column(r"upper (bound|barrier)", "likewise", "rate", title="upper bound"),
    "observe": Column(
        rf"observation {_PERIOD}|observe",
        "of a range accrual, or `calendar days`",
        "frequency",
        title="observation period",
    ),
    "funding": Column(
        r"funding leg|against",
        "the other leg",
        Choices(FUNDING, "fixed or index"),
        default="that structured coupons are received against a fixed rate",
        title="funding leg",
    ),
    "observed": Column(r"observed", "past swap rates, or a range's share of days so far"),
    "lookback": Column(
        r"look ?back( period| business)?( bd)?", "each day takes the fixing of so long before", "business days"
    ),
    "lockout": Column(
        r"lock ?out( period| business)?( bd)?", "the last days take the fixing of the day before them", "business days"
    ),
    "rate_cut_off": Column(r"rate cut ?off( period| business)?( bd)?", "a lockout of one day fewer", "business days"),
    "observation_shift": Column(
        r"obs(ervation)?( period)? shift", "whether a lookback shifts the days' weights too", _YES_OR_NO
    ),
    "averaging": Column(
        r"averag(ing|ed)", "whether the rates within a period are averaged", Choices(ANSWERS | AVERAGED, "yes or no")
    ),
    "accrual_method": Column(
        r"(accrual|averaging) method|compounding( method)?", "the same", Choices(AVERAGED, "averaged or compounded")
    ),
    "in_arrears": Column(
        r"(fixing |reset )?(in )?arrears",
        "whether the rate fixes before the period's end",
        Choices(ANSWERS | ARREARS, "yes or no"),
    ),
    "reset": Column(
        r"reset( type| timing)?|fixing (type|timing)", "the same", Choices(ARREARS, "in arrears or in advance")
    ),
    "index_floor": Column(r"index floor", "on the rate alone", "rate"),
    "index_cap": Column(r"index cap", "likewise", "rate"),
    "roll_date": Column(r"roll (date|on)", "periods are counted both ways from it"),
    "period_dates": Column(
        r"(period|coupon|accrual|roll) (end )?dates|schedule( dates)?", "the periods' ends, with `;` between them"
    ),
    "schedule_rule": Column(
        r"date generation( rule)?|(schedule|generation) (rule|direction)",
        "which way periods are counted",
        Choices(RULES, "forward, backward or IMM"),
        title="date generation",
    ),
    "frequency": Column(
        r"(coupon |payment |pay )?freq(uency)?|coupon period", "of a bond's or a leg's coupons", "frequency"
    ),
    "issue_date": Column(r"(issue|dated) date", "when a bond's interest starts", "time"),
    "first_coupon": Column(r"first coupon date", "ends a bond's odd first period", "time", title="first coupon date"),
    "put_dates": Column(r"put (dates?|schedule)", "of a bond"),
    "put_price": Column(r"put prices?", "of a bond", "price", default="puts at par"),
    "put_every": Column(rf"put {_PERIOD}", "between put dates, from the first", "frequency", title="put frequency"),
    "oas": Column(r"oas|(option adjusted|credit) spread", "of a bond", "spread"),
    "clean_price": Column(r"clean price", "in its place", "price"),
    "stub_rate": Column(
        r"(initial |first )?stub rate", "by default it is interpolated between the index's tenors", "rate"
    ),
    "pay_index": Column(r"(pay|paid)( leg)? index", "of a basis swap"),
    "receive_index": Column(r"(rec|receive|received)( leg)? index", "likewise"),
    "pay_spread": Column(r"(pay|paid)( leg)? (spread|margin)", "on that leg", "spread"),
    "receive_spread": Column(r"(rec|receive|received)( leg)? (spread|margin)", "likewise", "spread"),
    "contract": Column(r"(futures? )?contract( code| month)?", "of a future, such as `SR3Z5` or `ERH26`"),
    "futures_price": Column(r"((futures?|trade|traded|entry) )?price", "at which a future was traded", title="price"),
    "premium": Column(
        r"premium( amount| paid)?|upfront( fee| amount| payment)?|fee( amount)?",
        "paid by the buyer: an amount, or a share with `%` or `bp`",
    ),
    "premium_date": Column(r"(premium|upfront|fee)( pay(ment)?)? date", "when it is paid", "time"),
}

# Headers of columns that tell whose a trade is, where it is kept, or what another system made of it.
_DESCRIPTIVE = re.compile(
    r"(.* )?(desk|trader|dealer|broker|sales(person)?|owner|book|portfolio|folder|strategy|account|entity|counterparty|"
    r"cpty|client|customer|issuer|bank|region|country|sector|rating|isin|cusip|ticker|lei|uti|status|source|system|"
    r"comments?|notes?|remarks?|description|memo|purpose|tags?|netting set|clear(ed|ing house)|row|line|version|user|"
    r"mtm|npv|pv|pv01|dv01|market value|pnl)( (name|id|code|number|no|ref|[a-z]{3}))?"
    r"|(.* )?(id|ref|number|no)|(trade|deal|booking|entry|created|updated|modified) (date|time|at|on|by)|timestamp"
)
# The words of the known headers, and of terms that are not priced.
_TERM_WORDS = re.compile(
    r"\b("
    + "|".join(
        set(re.findall(r"[a-z]{3,}", " ".join(column.headers for column in list(COLUMNS.values())[3:])))
        - {"name", "type", "first", "face", "credit", "issue", "clean", "curve", "discount", "discounting"}
        - {"initial", "paid", "contract", "code", "month", "price", "trade", "traded", "entry", "future", "futures"}
    )
    + r"|float\w*|freq\w*|compound\w*|averag\w*|amorti\w*|accret\w*|step\w*|knock\w*|call\w*|cancel\w*|put\w*|"
    r"arrears|look ?back|lock ?out|cut ?off|shift|digital|binary|payout|payoff|premium|upfront|multiplier|quantity|qty|"
    r"underlying|extend\w*|break|sink\w*|redemption|ratchet|snowball|inverse|target|tarn|quanto|american)\b"
)
_ENDED = {"terminated", "cancelled", "canceled", "unwound", "exercised", "called", "void"}
_LEVELS = re.compile(r"floor|cap|min|max|barrier|bound|strike")
# Under these a 'no' turns the trade round.
_USUAL_SIDES = re.compile(r"(is )?(long|buy|buyer|bought|purchased|payer|pay fixed)( flag)?")
_CHOICES = {*PAYS, *SIDES, *ANSWERS, *STYLES, *SETTLEMENTS, *STUBS, *ROLLS, *HOLDERS, *FUNDING, "cash"}
_CHOICES |= {*AVERAGED, *ARREARS, *RULES, *DAILY}


def could_state_a_term(header: str, cells: list[Cell]) -> bool:
    """Judge a column that has no role by its header's words and its filled cells."""
    if _DESCRIPTIVE.fullmatch(header):
        return header.endswith("status") and any(words(cell) in _ENDED for cell in cells)
    if _USUAL_SIDES.fullmatch(header) and any(words(cell) in ANSWERS for cell in cells):
        return True
    # A floor of 0 is a term, though a lag of 0 is none.
    cells = [cell for cell in cells if not is_neutral(cell) or (_LEVELS.search(header) and re.search(r"\d", str(cell)))]
    return bool(cells and _TERM_WORDS.search(header)) or any(map(_could_be_a_term, cells))


def _could_be_a_term(cell: Cell) -> bool:
    """Anything but free text or a code: a number, a date, a length, an index, or a word of the trade."""
    if not isinstance(cell, str) or is_broken(cell):
        return True
    text = words(cell)
    has_number = re.search(r"(?<![\w-])-?\d", cell) and not re.fullmatch(r"[a-z ]+ \d+", text)
    is_known = text in _CHOICES or label_parts(cell) or frequency_label(cell) or find_index(cell)
    return bool(has_number or is_known or _TERM_WORDS.search(text))
