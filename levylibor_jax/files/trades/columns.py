"""The columns of a trade table, the words that its cells may hold, and which other columns can be left aside."""

import re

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

# For each role, the headers that it may have.
COLUMNS = {
    "name": r"(trade |deal )?name|trade|deal|label",
    "id": r"(trade |deal )?(id|ref(erence)?)",
    "type": r"(trade |product |instrument )?type|product|instrument|kind",
    "index": r"(float(ing)? )?(rate |reference )?index( name)?|(reference|ref|floating) rate( option)?|benchmark",
    "fixing_lag": r"(fixing|reset) (lag|days)",  # before the expiry, which 'fixing' in days would be
    "expiry": r"(option )?(expiry|expiration|exercise|fixing)( date)?|first (call|exercise)( date)?",
    "start": r"(swap )?(start|effective)( date)?",
    "end": r"(swap )?(end|maturity|termination)( date)?",
    "tenor": r"(swap )?(tenor|length)",
    "strike": r"(strikes?|k)( rate)?|fixed rate",
    "coupon": r"(fixed )?coupon( rate)?",
    "cap_strike": r"cap (strikes?( rate)?|rate)",
    "floor_strike": r"floor (strikes?( rate)?|rate)",
    "cap": r"(coupon |rate )?cap",
    "floor": r"(coupon |rate )?floor",
    "gearing": r"gearing|leverage",
    "spread": rf"({_FLOATING} )?(spread|margin)",
    "notional": rf"(notionals?|nominal|amount|principal|size|face( value)?)( ({_AMOUNT_UNIT}))*",
    "side": r"side|position|direction|(long|buy|bought|b|l) (or )?(short|sell|sold|s)",
    "pays": r"pay(er)? ?(or )?rec(eiver?)?( fixed)?|p r",
    "period": rf"({_FLOATING}|caplet) ({_PERIOD}|tenor)|period",
    "fixed_period": rf"fixed (leg )?{_PERIOD}",
    "day_count": rf"({_FLOATING} )?{_DAY_COUNT}",
    "fixed_day_count": rf"fixed (leg )?{_DAY_COUNT}",
    "spot_lag": r"spot (lag|days)",
    "payment_lag": r"pay(ment)? (lag|delay)",
    "calendar": r"(holiday )?calendar",
    "roll": r"roll( convention)?|business day convention|bdc",
    "end_of_month": r"end of month|eom",
    "stub": r"stub( type)?",
    "backward": r"backward( looking)?",
    "style": r"(exercise |option |call )?style|(exercise|call) type",
    "exercised": r"exercised|called",
    "settlement_lag": r"settle(ment)? (lag|days|delay)",  # before the next, which 'settlement' in days would be
    "ex_coupon_days": r"ex (coupon|dividend|div|interest)( period| lag)?( business)?( bd)?",
    "settlement": r"settle(ment)?( type| method| style)?|delivery",
    "currency": r"currency|ccy",
    "exercise": rf"{_CALL} (dates|schedule)|(call|cancel(lation)?) date",
    "every": rf"{_CALL} {_PERIOD}|every",
    "notice": r"(exercise |call )?notice( period)?( (business|calendar) days| bd)?",
    "fee": rf"{_CALL} fees?",
    "call_price": r"call prices?",
    "holder": r"(call|cancel(lation)?) right|callable by|cancell?able by",
    "length": r"cms( tenors?| length| index)?",
    "lower": r"lower (bound|barrier)",
    "upper": r"upper (bound|barrier)",
    "observe": rf"observation {_PERIOD}|observe",
    "funding": r"funding leg|against",
    "observed": r"observed",
    "lookback": r"look ?back( period| business)?( bd)?",
    "lockout": r"lock ?out( period| business)?( bd)?",
    "rate_cut_off": r"rate cut ?off( period| business)?( bd)?",
    "observation_shift": r"obs(ervation)?( period)? shift",
    "averaging": r"averag(ing|ed)",
    "accrual_method": r"(accrual|averaging) method|compounding( method)?",
    "in_arrears": r"(fixing |reset )?(in )?arrears",
    "reset": r"reset( type| timing)?|fixing (type|timing)",
    "index_floor": r"index floor",
    "index_cap": r"index cap",
    "roll_date": r"roll (date|on)",
    "period_dates": r"(period|coupon|accrual|roll) (end )?dates|schedule( dates)?",
    "schedule_rule": r"date generation( rule)?|(schedule|generation) (rule|direction)",
    "frequency": r"(coupon |payment |pay )?freq(uency)?|coupon period",
    "issue_date": r"(issue|dated) date",
    "first_coupon": r"first coupon date",
    "put_dates": r"put (dates?|schedule)",
    "put_price": r"put prices?",
    "put_every": rf"put {_PERIOD}",
    "oas": r"oas|(option adjusted|credit) spread",
    "clean_price": r"clean price",
}
RATES: tuple[str, ...] = ("strike", "coupon", "cap_strike", "floor_strike", "cap", "floor", "spread", "lower", "upper")
RATES += ("index_floor", "index_cap", "oas")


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
        set(re.findall(r"[a-z]{3,}", " ".join(list(COLUMNS.values())[3:])))
        - {"name", "type", "first", "face", "credit", "issue", "clean"}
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
