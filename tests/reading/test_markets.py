"""Each publisher's layout, written here from known instants, must give those instants back."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from evcs_torch._errors import InputError
from evcs_torch.reading.prices._markets import MARKETS

US, EU = ("2024-03-10", "2024-11-03"), ("2024-03-31", "2024-10-27")


class Interval:
    """One interval of a three-day period, with the labels that publishers give it."""

    def __init__(self, utc, minutes, zone, price):
        self.utc, self.price = utc, price
        self.start = utc.astimezone(zone)
        self.end = (utc + timedelta(minutes=minutes)).astimezone(zone)
        self.label_end = self.start + timedelta(minutes=minutes)  # on the wall, ignoring changes
        self.hour_ending = self.start.hour + 1
        self.repeat = self.start.fold
        midnight = self.start.replace(hour=0, minute=0, fold=0).astimezone(UTC)
        self.number = (utc - midnight) // timedelta(minutes=minutes) + 1
        self.comma = f"{price:.2f}".replace(".", ",")


def around(day, zone, minutes):
    zone, noon = ZoneInfo(zone), datetime.fromisoformat(day)
    first, last = ((noon + timedelta(d)).replace(tzinfo=zone).astimezone(UTC) for d in (-1, 2))
    step = timedelta(minutes=minutes)
    count = (last - first) // step
    return [Interval(first + n * step, minutes, zone, n * 1.25 - 10) for n in range(count)]


def rows(header, *templates):
    return lambda period: [header, *(line(i) for i in period for line in templates)]


def us(time):
    return f"{time.month}/{time.day}/{time.year} {time:%I:%M:%S %p}"


def hours_across(period):
    header = "Date,Node," + ",".join(f"Hour {h}" for h in range(1, 26)) + ",Average"
    days = {}
    for i in period:
        days.setdefault(i.start.date(), []).append(str(i.price))
    return [header] + [f"{d},A,{','.join((p + [''] * 2)[:25])},5" for d, p in days.items()]


# name: (zone, days, minutes, options, writer)
LAYOUTS = {
    "ERCOT day-ahead": ("America/Chicago", US, 60, {}, rows(
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        lambda i: f"{i.start:%m/%d/%Y},{i.hour_ending:02}:00,HB_A, {i.price},{'NY'[i.repeat]}",
    )),
    "ERCOT real-time": ("America/Chicago", US, 15, {"node": "lz_a"}, rows(
        "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,"
        "SettlementPointPrice,DSTFlag",
        *(
            lambda i, node=node, more=more: f"{i.start:%m/%d/%Y},{i.hour_ending},"
            f"{i.start.minute // 15 + 1},{node},{i.price + more},{'NY'[i.repeat]}"
            for node, more in (("LZ_A,LZEW", 1), ("LZ_A,LZ", 0), ("HB_B,HU", 2))
        ),
    )),
    "CAISO OASIS": ("America/Los_Angeles", US, 5, {}, rows(
        "INTERVALSTARTTIME_GMT,OPR_DT,OPR_HR,NODE,LMP_TYPE,XML_DATA_ITEM,POS,VALUE,GROUP",
        lambda i: f"{i.utc:%Y-%m-%dT%H:%M:%S}-00:00,{i.start:%F},1,N1,MCC,LMP_CONG_PRC,1,0.5,2",
        lambda i: f"{i.utc:%Y-%m-%dT%H:%M:%S}-00:00,{i.start:%F},1,N1,LMP,LMP_PRC,1,{i.price},1",
    )),
    "CAISO hour 25": ("America/Los_Angeles", US, 60, {}, rows(
        "OPR_DT,OPR_HR,NODE,MW",
        lambda i: f"{i.start:%F},{25 if i.repeat else i.hour_ending},N1,{i.price}",
    )),
    "NYISO real-time": ("America/New_York", US, 5, {}, rows(
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"',
        lambda i: f'"{i.end:%m/%d/%Y %H:%M:%S}","WEST",61752,{i.price},0.1',
    )),
    "NYISO with zones": ("America/New_York", US, 60, {"node": "61752"}, rows(
        "Time Stamp,Time Zone,Name,PTID,LBMP ($/MWHr)",
        lambda i: f"{i.start:%m/%d/%Y %H:%M,%Z},WEST,61752,{i.price}",
        lambda i: f"{i.start:%m/%d/%Y %H:%M,%Z},NORTH,61755,0",
    )),
    "PJM": ("America/New_York", US, 60, {"node": "COMED"}, rows(
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,voltage,type,zone,"
        "system_energy_price_da,total_lmp_da,congestion_price_da,marginal_loss_price_da,"
        "row_is_current,version_nbr",
        lambda i: f"{us(i.utc)},{us(i.start)},33,COMED,,ZONE,,7,99,1,2,False,1",
        lambda i: f"{us(i.utc)},{us(i.start)},33,COMED,,ZONE,,7,{i.price},1,2,True,2",
        lambda i: f"{us(i.utc)},{us(i.start)},34,BUS 1,138 KV,LOAD,COMED,7,5,1,2,True,1",
    )),
    "ISO-NE": ("America/New_York", US, 60, {}, lambda period: [
        '"C","Day-Ahead Energy Market Hourly LMP Report"',
        '"C","Report generated: 03/16/2024 13:07:54 EDT"',
        '"H","Date","Hour Ending","Location ID","Location Name","Location Type",'
        '"Locational Marginal Price","Energy Component","Congestion Component"',
        '"H","Date","HE","String","String","String","Number","Number","Number"',
        *(
            f'"D","{i.start:%m/%d/%Y}","{i.hour_ending:02}{"X" * i.repeat}","4000",".H.HUB","HUB",'
            f"{i.price},1,0"
            for i in period
        ),
        '"T","72 lines"',
    ]),
    "AEMO": ("Australia/Brisbane", ("2024-10-06",), 30, {}, rows(
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        lambda i: f"NSW1,{i.end:%Y/%m/%d %H:%M:%S},7000.5,{i.price},TRADE",
    )),
    "AEMO dispatch": ("Australia/Brisbane", ("2024-04-07",), 5, {}, lambda period: [
        "C,NEMP.WORLD,DVD_DISPATCHPRICE,AEMO,PUBLIC,2024/05/07,14:00:05",
        "I,DISPATCH,PRICE,5,SETTLEMENTDATE,RUNNO,REGIONID,INTERVENTION,RRP,ROP,LASTCHANGED,"
        "RAISE6SECRRP",
        *(
            f'D,DISPATCH,PRICE,5,"{i.end:%Y/%m/%d %H:%M:%S}",1,SA1,{run},{i.price + run},3,'
            f'"{i.start:%Y/%m/%d %H:%M}:07",0.4'
            for i in period
            for run in (0, 1)
        ),
        'C,"END OF REPORT",9',
    ]),
    "ENTSO-E old": ("Europe/Helsinki", EU, 60, {}, rows(
        '"MTU (EET/EEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FI"',
        lambda i: f'"{i.start:%d.%m.%Y %H:%M} - {i.label_end:%d.%m.%Y %H:%M}","{i.price}","EUR"',
    )),
    "ENTSO-E new": ("Europe/Berlin", EU, 15, {"node": "Sequence 1"}, rows(
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
        '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"',
        *(
            lambda i, n=n: '"{} - {}","BZN|DE-LU","Sequence {}","{}","",""'.format(
                *(f"{t:%d/%m/%Y %T}" + f" ({t:%Z})" * (t.hour == 2) for t in (i.start, i.end)),
                n,
                i.price * n,
            )
            for n in (1, 2)
        ),
    )),
    "Nord Pool": ("Europe/Oslo", EU, 60, {"node": "NO1"}, rows(
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);NO2 Price (EUR)",
        lambda i: f"{i.start:%d.%m.%Y %T};{i.end:%d.%m.%Y %T};{i.price};3.5",
    )),
    "Nord Pool Elspot": ("Europe/Oslo", EU, 60, {"node": "Tromsø"}, rows(
        "Elspot Prices in EUR/MWh;;;\nData was last updated 21-11-2024;;;\n;Hours;SYS;Tromsø",
        lambda i: f"{i.start:%d-%m-%Y;%H}\u00a0-\u00a0{i.label_end:%H};1,5;{i.comma}",
    )),
    "Nord Pool JSON": ("Europe/Oslo", EU, 60, {"node": "SE3"}, lambda period: json.dumps({
        "deliveryDateCET": "2024-01-01",
        "currency": "EUR",
        "multiAreaEntries": [
            {"deliveryStart": f"{i.utc:%FT%TZ}", "entryPerArea": {"SE3": i.price, "SE4": 1}}
            for i in period
        ],
    })),
    "SMARD German": ("Europe/Berlin", EU, 15, {"node": "Österreich"}, rows(
        "Datum von;Datum bis;Belgien [€/MWh] Originalauflösungen;"
        "Österreich [€/MWh] Originalauflösungen",
        lambda i: f"{i.start:%d.%m.%Y %H:%M};{i.label_end:%d.%m.%Y %H:%M};1.001,50;{i.comma}",
    )),
    "SMARD English": ("Europe/Berlin", EU, 60, {}, rows(
        "Start date;End date;Germany/Luxembourg [€/MWh] Calculated resolutions",
        lambda i: f"{i.start:%b %d, %Y %I:%M %p};{i.label_end:%b %d, %Y %I:%M %p};{i.price}",
    )),
    "Energinet": ("Europe/Copenhagen", EU, 60, {"node": "DK1:EUR"}, lambda period: rows(
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR",
        lambda i: f"{i.utc:%F %H:%M};{i.start:%F %H:%M};DK1;7,5;{i.comma}",
        lambda i: f"{i.utc:%F %H:%M};{i.start:%F %H:%M};DK2;7,5;1,0",
    )(period[::-1])),
    "aWATTar": ("Europe/Berlin", EU, 60, {}, lambda period: json.dumps({"data": [
        {
            "start_timestamp": int(i.utc.timestamp() * 1000),
            "end_timestamp": int(i.end.timestamp() * 1000),
            "marketprice": i.price,
            "unit": "Eur/MWh",
        }
        for i in period
    ]})),
    "Octopus": ("Europe/London", EU, 30, {"node": "exc_vat"}, lambda period: json.dumps({
        "count": 1,
        "results": [
            {"value_exc_vat": i.price / 10, "value_inc_vat": 9, "valid_from": f"{i.utc:%FT%TZ}"}
            for i in period[::-1]
        ],
    })),
    "Elexon": ("Europe/London", EU, 30, {}, rows(
        "Settlement Date,Settlement Period,System Sell Price,System Buy Price",
        lambda i: f"{i.start:%d/%m/%Y},{i.number},{i.price},{i.price}",
    )),
    "parallel arrays": ("Europe/Paris", EU, 60, {"timezone": "Europe/Paris"}, lambda p: json.dumps(
        {"unix_seconds": [i.utc.timestamp() for i in p], "price": [i.price / 10 for i in p],
         "unit": "ct / kWh"}
    )),
    "UTC beside local": ("Europe/Berlin", EU, 60, {}, rows(
        "Country,ISO3 Code,Datetime (UTC),Datetime (Local),Price (EUR/MWhe)",
        lambda i: f"Spain,ESP,{i.utc:%F %T},{i.start:%F %T},{i.price}",
    )),
    "hours counted through": ("Europe/Rome", EU, 60, {"timezone": "Europe/Rome"}, rows(
        "Data;Ora;PUN", lambda i: f"{i.start:%Y%m%d};{i.number};{i.comma}",
    )),
    "hours across": ("Europe/Madrid", EU, 60,
        {"timezone": "Europe/Madrid", "skipped_hour": "shift"}, hours_across),
    "year, month and day": ("America/Denver", US, 30, {"timezone": "America/Denver"}, rows(
        "Year,Month,Day,Hour,Minute,Cost ($/kWh)",
        lambda i: f"{i.start:%Y,%m,%d,%H,%M},${i.price / 1000:.5f}",
    )),
    "ranges of hours": ("Europe/Prague", EU, 60, {"timezone": "Europe/Prague"}, rows(
        "Time,Strompreis", lambda i: f"{i.start:%d.%m.%Y %H:%M}-{i.label_end:%H:%M},{i.price}",
    )),
    "hour-ending stamps": ("America/Chicago", US, 60, {"timezone": "US/Central"}, rows(
        "Hour Ending,Price", lambda i: f"{i.label_end:%F %H:%M},{i.price}",
    )),
    "newest first": ("Europe/Oslo", EU, 60, {"timezone": "Europe/Oslo"}, lambda period: rows(
        "Tid,Pris (øre/kWh)", lambda i: f"{i.start:%F %H:%M},{i.price / 10}",
    )(period[::-1])),
}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "day"), [(name, day) for name, layout in LAYOUTS.items() for day in layout[1]]
)
def test_layout_through_a_change_of_clocks(prices, name, day):
    zone, _, minutes, options, write = LAYOUTS[name]
    period = around(day, zone, minutes)
    if name.startswith(("ERCOT", "NYISO", "PJM", "ISO-NE")):
        options = options | {"timezone": "Asia/Tokyo"}  # the site's zone must not move them
    series = prices(write(period), **options).series
    assert [t.isoformat() for t in series.index] == [i.start.isoformat() for i in period]
    assert series.tolist() == pytest.approx([i.price for i in period])


def test_miso_keeps_standard_time_and_has_its_date_in_the_title(prices):
    def report(day):
        return [
            *("Day Ahead Market ExPost LMPs", f"07/0{day}/2024", ""),
            ",,,All Hours-Ending are Eastern Standard Time (EST)",
            "Node,Type,Value," + ",".join(f"HE {hour}" for hour in range(1, 25)),
            *(
                f"{node},Hub,{part}," + ",".join(str(size * (day * 100 + h)) for h in range(24))
                for node in ("A.HUB", "B.HUB")
                for part, size in (("LMP", 1), ("MCC", 0), ("MLC", -1))
            ),
        ]

    series = prices(report(2), report(1), node="B.HUB").series
    assert series.index[0].isoformat() == "2024-07-01T00:00:00-05:00"
    assert series.tolist() == [*range(100, 124), *range(200, 224)]


def test_a_local_zone_does_not_move_a_market_that_keeps_standard_time(prices):
    text = "SETTLEMENTDATE,RRP\n2024/01/15 00:30:00,50\n2024/01/15 01:00:00,60\n"
    series = prices(text, price_timezone="Australia/Sydney").series
    assert series.index[0].isoformat() == "2024-01-15T01:00:00+11:00"


def test_market_flag_lends_conventions_to_a_trimmed_file(prices):
    text = "time,price\n01/02/2024 00:30,50\n01/02/2024 01:00,60\n"
    assert prices(text, market="aemo").series.index[0].isoformat() == "2024-02-01T00:00:00+10:00"
    with pytest.raises(InputError, match="Did you mean 'ercot'"):
        prices(text, market="ercott")


def test_every_market_is_documented(request):
    page = (request.config.rootpath / "docs" / "reference" / "data.md").read_text(encoding="utf-8")
    assert [market.name for market in MARKETS if f"| {market.name} |" not in page] == []
