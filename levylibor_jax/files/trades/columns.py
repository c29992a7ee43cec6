"""The columns of a trade table, the words that its cells may hold, and which other columns can be left aside."""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from levylibor_jax.dates import calendars
from levylibor_jax.dates.indices import find_index
from levylibor_jax.dates.labels import frequency_label, label_parts
from levylibor_jax.files.sheets.cells import AMOUNT_SCALES, CURRENCIES, words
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


class Choices(NamedTuple):
    meanings: Mapping[str, Any]  # by a cell's words
    advice: str


class Column(NamedTuple):
    """The headers that it may have, and what it holds, where that decides how a cell is read."""

    headers: str
    holds: Choices | Literal["rate", "frequency", "length"] | None = None


COLUMNS = {
    "name": Column(r"(trade |deal )?name|trade|deal|label"),
    "id": Column(r"(trade |deal |bond |swap )?(id|ref(erence)?)"),
    "type": Column(r"(trade |product |instrument )?type|product|instrument|kind"),
    "index": Column(
        r"(float(ing)? )?(rate |reference )?index( name)?|(reference|ref|floating) rate( option)?|benchmark"
    ),
    "discounting": Column(r"discount(ing)? (curve|index)|discounting"),
    "fixing_lag": Column(r"(fixing|reset) (lag|days)"),  # before the expiry, which 'fixing' in days would be
    "expiry": Column(r"(option )?(expiry|expiration|exercise|fixing)( date)?|first (call|exercise)( date)?"),
    "start": Column(r"(swap )?(start|effective)( date)?"),
    "end": Column(r"(swap )?(end|maturity|termination)( date)?"),
    "tenor": Column(r"(swap )?(tenor|length)", "length"),
    "strike": Column(r"(strikes?|k)( rate)?|fixed rate", "rate"),
    "coupon": Column(r"(fixed )?coupon( rate)?", "rate"),
    "cap_strike": Column(r"cap (strikes?( rate)?|rate)", "rate"),
    "floor_strike": Column(r"floor (strikes?( rate)?|rate)", "rate"),
    "cap": Column(r"(coupon |rate )?cap", "rate"),
    "floor": Column(r"(coupon |rate )?floor", "rate"),
    "gearing": Column(r"gearing|leverage"),
    "spread": Column(rf"({_FLOATING} )?(spread|margin)", "rate"),
    "notional": Column(rf"(notionals?|nominal|amount|principal|size|face( value)?)( ({_AMOUNT_UNIT}))*"),
    "side": Column(
        r"side|position|direction|(long|buy|bought|b|l) (or )?(short|sell|sold|s)", Choices(SIDES, "long or short")
    ),
    "pays": Column(r"pay(er)? ?(or )?rec(eiver?)?( fixed)?|p r", Choices(PAYS, "payer or receiver")),
    "period": Column(rf"({_FLOATING}|caplet) ({_PERIOD}|tenor)|period", "frequency"),
    "fixed_period": Column(rf"fixed (leg )?{_PERIOD}", "frequency"),
    "day_count": Column(rf"({_FLOATING} )?{_DAY_COUNT}"),
    "fixed_day_count": Column(rf"fixed (leg )?{_DAY_COUNT}"),
    "spot_lag": Column(r"spot (lag|days)"),
    "payment_lag": Column(r"pay(ment)? (lag|delay)"),
    "calendar": Column(r"(holiday )?calendar"),
    "roll": Column(r"roll( convention)?|business day convention|bdc", Choices(ROLLS, ", ".join(calendars.ROLLS))),
    "end_of_month": Column(r"end of month|eom", Choices(ANSWERS, "yes or no")),
    "stub": Column(r"stub( type)?", Choices(STUBS, ", ".join(calendars.STUBS))),
    "backward": Column(r"backward( looking)?", Choices(ANSWERS, "yes or no")),
    "style": Column(
        r"(exercise |option |call )?style|(exercise|call) type", Choices(STYLES, "European, or Bermudan for a swaption")
    ),
    "exercised": Column(r"(exercised|called)( on)?", Choices(ANSWERS, "yes, no, or the date")),
    "settlement_lag": Column(r"settle(ment)? (lag|days|delay)"),  # before the next, which 'settlement' in days would be
    "ex_coupon_days": Column(r"ex (coupon|dividend|div|interest)( period| lag)?( business)?( bd)?"),
    "settlement": Column(
        r"settle(ment)?( type| method| style)?|delivery",
        Choices(SETTLEMENTS, "physical, collateralised cash or par yield"),
    ),
    "currency": Column(r"currency|ccy"),
    "exercise": Column(rf"{_CALL} (dates|schedule)|(call|cancel(lation)?) date"),
    "every": Column(rf"{_CALL} {_PERIOD}|every", "frequency"),
    "notice": Column(r"(exercise |call )?notice( period)?( (business|calendar) days| bd)?", "length"),
    "fee": Column(rf"{_CALL} fees?"),
    "call_price": Column(r"call prices?"),
    "holder": Column(r"(call|cancel(lation)?) right|callable by|cancell?able by", Choices(HOLDERS, "us or them")),
    "length": Column(r"cms( tenors?| length| index)?"),
    "lower": Column(r"lower (bound|barrier)", "rate"),
    "upper": Column(r"upper (bound|barrier)", "rate"),
    "observe": Column(rf"observation {_PERIOD}|observe", "frequency"),
    "funding": Column(r"funding leg|against", Choices(FUNDING, "fixed or index")),
    "observed": Column(r"observed"),
    "lookback": Column(r"look ?back( period| business)?( bd)?"),
    "lockout": Column(r"lock ?out( period| business)?( bd)?"),
    "rate_cut_off": Column(r"rate cut ?off( period| business)?( bd)?"),
    "observation_shift": Column(r"obs(ervation)?( period)? shift", Choices(ANSWERS, "yes or no")),
    "averaging": Column(r"averag(ing|ed)", Choices(ANSWERS | AVERAGED, "yes or no")),
    "accrual_method": Column(
        r"(accrual|averaging) method|compounding( method)?", Choices(AVERAGED, "averaged or compounded")
    ),
    "in_arrears": Column(r"(fixing |reset )?(in )?arrears", Choices(ANSWERS | ARREARS, "yes or no")),
    "reset": Column(r"reset( type| timing)?|fixing (type|timing)", Choices(ARREARS, "in arrears or in advance")),
    "index_floor": Column(r"index floor", "rate"),
    "index_cap": Column(r"index cap", "rate"),
    "roll_date": Column(r"roll (date|on)"),
    "period_dates": Column(r"(period|coupon|accrual|roll) (end )?dates|schedule( dates)?"),
    "schedule_rule": Column(
        r"date generation( rule)?|(schedule|generation) (rule|direction)", Choices(RULES, "forward, backward or IMM")
    ),
    "frequency": Column(r"(coupon |payment |pay )?freq(uency)?|coupon period", "frequency"),
    "issue_date": Column(r"(issue|dated) date"),
    "first_coupon": Column(r"first coupon date"),
    "put_dates": Column(r"put (dates?|schedule)"),
    "put_price": Column(r"put prices?"),
    "put_every": Column(rf"put {_PERIOD}", "frequency"),
    "oas": Column(r"oas|(option adjusted|credit) spread", "rate"),
    "clean_price": Column(r"clean price"),
    "stub_rate": Column(r"(initial |first )?stub rate", "rate"),
    "pay_index": Column(r"(pay|paid)( leg)? index"),
    "receive_index": Column(r"(rec|receive|received)( leg)? index"),
    "pay_spread": Column(r"(pay|paid)( leg)? (spread|margin)", "rate"),
    "receive_spread": Column(r"(rec|receive|received)( leg)? (spread|margin)", "rate"),
    "contract": Column(r"(futures? )?contract( code| month)?"),
    "futures_price": Column(r"((futures?|trade|traded|entry) )?price"),
    "premium": Column(r"premium( amount| paid)?|upfront( fee| amount| payment)?|fee( amount)?"),
    "premium_date": Column(r"(premium|upfront|fee)( pay(ment)?)? date"),
}
HEADERS = {role: column.headers for role, column in COLUMNS.items()}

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
        set(re.findall(r"[a-z]{3,}", " ".join(list(HEADERS.values())[3:])))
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
    """Of a column that has no role, given its header's words and its filled cells."""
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
