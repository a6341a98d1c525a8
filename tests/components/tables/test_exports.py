"""Small files of our own, in the forms that cyclers, meters and energy tools export."""

import re

import numpy as np
import pandas as pd
import pytest
from table_support import read, rows, with_cures

from packloop import describe_profile
from support import real_file

TEN_MINUTES = range(0, 3601, 600)
WATT_HOURS = [f"{1.85 * k:.2f}" for k in range(7)]
QUARTERS = ["10:00", "10:15", "10:30", "10:45"]
MACCOR = "Rec#\tTest (Sec)\tAmp-hr\tWatt-hr\tAmps\tVolts\n" + rows(
    "{}\t{}\t{}\t{}\t3.0\t3.7", range(1, 8), TEN_MINUTES, np.arange(7) / 2, WATT_HOURS
)
# Ten minutes of discharge at 2 A and 3.5 V, and twenty of charge at 1 A and 4 V, with no sign on the current.
MACCOR_STATES = (
    "Today's Date\t03/28/2025 12:50:27 PM\n\nDate of Test:\t03/14/2025 9:00:00 AM\n\n"
    "Rec#\tCyc#\tStep\tTestTime\tStepTime\tmAmp-hr\tmWatt-hr\tmAmps\tVolts\tState\tES\tDPt Time\n"
    + rows(
        "1\t0\t1\t  0d 00:{}:00.00\t  0d 00:{}:00.00\t0\t{}\t{}\t{}\t{}\t0\t03/14/2025 9:{}:00 AM",
        *(minutes := ["00", "05", "10", "10", "20", "30"], ["00", "05", "10", "00", "10", "20"]),
        *(
            [0, 583.333, 1166.667, 0, 666.667, 1333.333],
            [2000] * 3 + [1000] * 3,
            [3.5] * 3 + [4] * 3,
            "DDDCCC",
            minutes,
        ),
    )
)
NET_WH = 7 / 6 - 4 / 3
ARBIN = (
    "Data Point,Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),Charge Energy (Wh),ACR (Ohm)\n"
    + rows(
        '1,"\t03/04/2025 09:{}:00.000",{},{},{},{},{},',
        *(minutes, [0, 300, 600, 600, 1200, 1800], [0, 300, 600, 0, 600, 1200]),
        *([-2] * 3 + [1] * 3, [3.5] * 3 + [4] * 3, [0, 0, 0, 0, 0.6667, 1.3333]),
    )
)
BIOLOGIC = (
    "BT-Lab ASCII FILE\nNb header lines : 404\n\n"
    + "".join(f"lim{k}_value          {k}.000             4.200               90.000\n" for k in range(400))
    + "Ns\ttime/s\tEcell/V\tI/mA\t(Q-Qo)/mA.h\tstep time/s\tP/W\tTemperature/°C\t\n"
    + rows(
        "0\t{}\t{}\t{}\t0\t0\t{}\t2,5E+001",
        [0, 600, 600, 1800],
        ["3,5", "3,5", 4, 4],
        [-2000, -2000, 1000, 1000],
        [7, 7, 4, 4],
    )
).encode("cp1252")
ENTSOE = '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|XX","Actual Total Load [MW] - BZN|XX"\n'
GREEN_BUTTON = 'Address,"1 ELM ST, TOWN"\nAccount Number,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n'


def hourly(day, starts, values):
    return rows(f'"{day} {{:02}}:00 - {day} {{:02}}:00","1","{{}}"', starts, np.add(starts, 1), values)


# A name, the file, the answers that it may ask for, and its rows, duration in seconds and energy in Wh.
EXPORTS = [
    ("Maccor", MACCOR, {}, (7, 3600, 11.1)),
    ("Maccor with states", MACCOR_STATES, {}, (6, 1800, NET_WH)),
    ("Arbin", ARBIN, {}, (6, 1800, NET_WH)),
    ("BioLogic", BIOLOGIC, {}, (4, 1800, NET_WH)),
    ("hours", "Hour,Load (kW)\n1,4\n2,4\n3,4\n4,4\n", {}, (4, 10800, 12000)),
    ("hrs", "Time (hrs),Power (W)\n0,100\n1,100\n2,100\n", {}, (3, 7200, 200)),
    ("a product", "Time (s),Energy (kW h)\n0,1\n900,1\n1800,1\n", {}, (3, 2700, 3000)),
    ("Unix ms", "time,power_W\n" + rows("174182040{}000,3600", range(3)), {}, (3, 2, 2)),
    ("Unix ns", "time,power_W\n" + rows("174182040{}000000000,3600", range(3)), {}, (3, 2, 2)),
    ("a unit that is not known", "t,P (BTU/h)\n0,3600\n1,3600\n", {"unit": "W"}, (2, 1, 1)),
    ("a scaled unit", "t,P (0.1 kW)\n0,3600\n1,3600\n", {"unit": "W"}, (2, 1, 1)),
    ("another dimension", "t,P (W/m2)\n0,3600\n1,3600\n", {"unit": "W"}, (2, 1, 1)),
    ("apparent power", "t,load_kVA\n0,3.6\n1,3.6\n", {"unit": "kW"}, (2, 1, 1)),
    ("a time that is not known", "Time (jiffies),W\n0,60\n1,60\n", {"time_unit": "min"}, (2, 60, 1)),
    ("metres or minutes", "time_m,W\n0,60\n1,60\n", {"time_unit": "min"}, (2, 60, 1)),
    ("a minimum", "time_of_day,min_W\n0,3600\n1,3600\n", {}, (2, 1, 1)),
    (
        "a meter's reading",
        "Time,Meter reading (kWh)\n" + rows("2025-03-12 {},{}", QUARTERS, [5200.0, 5200.5, 5201.0, 5201.5]),
        {},
        (4, 2700, 1500),
    ),
    (
        "a reading that drops out",
        "Time,Reading (kWh)\n" + rows("2025-03-12 1{}:00,{}", range(7), [5200, 5201, 0, "", 5204, 5205, 5207]),
        {},
        (7, 21600, 7000),
    ),
    (
        "a new meter",
        "Time,Zählerstand (kWh)\n" + rows("2025-03-12 1{}:00,{}", range(5), [5200, 5201, 300, 301, 302]),
        {"gaps": "bridge"},
        (5, 14400, 4000),
    ),
    (
        "a total that resets each day",
        "Time,Yield (kWh)\n"
        + rows("{},{}", pd.date_range("2025-05-01", periods=96, freq="30min"), [*range(1, 49)] * 2),
        {},
        (96, 95 * 1800, 95000),
    ),
    ("a short total", "t (h),E (Wh)\n" + rows("{},{}", range(9), range(9)), {"running_total": "true"}, (9, 28800, 8)),
    ("a ramp", "t (h),E (Wh)\n" + rows("{},{}", range(9), range(9)), {"running_total": "false"}, (9, 32400, 36)),
    (
        "a cycler's running energy",
        "Test_Time(s),Current(A),Discharge_Energy(Wh)\n" + rows("{},3.0,{}", TEN_MINUTES, WATT_HOURS),
        {},
        (7, 3600, 11.1),
    ),
    (
        "PVWatts",
        '"PVWatts: Hourly PV Performance Data"\n"Lat (deg N):","39.73"\n"DC System Size (kW):","4"\n\n'
        "Month,Day,Hour,AC Output (W)\n6,1,10,500\n6,1,11,700\n6,1,12,800\n6,1,13,600\nTotals, , ,2600\n",
        {},
        (4, 14400, 2600),
    ),
    (
        "a date over columns",
        "Month,Day,Hour,Wind Speed (m/s),AC Output (W)\n1,1,22,3,10\n1,1,23,4,10\n1,2,0,5,10\n1,2,1,6,10\n",
        {},
        (4, 14400, 40),
    ),
    ("minutes too", "Year,Month,Day,Hour,Minute,kW\n2024,2,29,23,30,2\n2024,3,1,0,0,2\n", {}, (2, 1800, 1000)),
    ("hour ending", "Date,Hour,MW\n2025-03-01,23,1\n2025-03-01,24,2\n2025-03-02,1,3\n", {}, (3, 10800, 6e6)),
    ("a day and a clock", "Day,Time,W\n1,23:00,1\n2,00:00,1\n2,01:00,1\n", {}, (3, 7200, 2)),
    ("days in a clock", "Time,W\n0 days 23:00:00,1\n1d 00:00:00,1\n1.01:00:00,1\n", {}, (3, 7200, 2)),
    ("past midnight", "Time,W\n22:00:00,1\n23:00:00,1\n00:00:00,1\n01:00:00,1\n", {}, (4, 10800, 3)),
    ("compact", "stamp,W\n202503142300,1\n202503150000,1\n202503150100,1\n", {}, (3, 7200, 2)),
    ("compact days", "date,kWh\n20250228,1\n20250301,1\n20250302,1\n", {}, (3, 3 * 86400, 3000)),
    ("hours alone", "period,MW\n2025-03-14T23,1\n2025-03-15T00,1\n", {}, (2, 3600, 1e6)),
    ("weekdays", "when;W\nFri, 14 Mar 2025 23:00:00 GMT;1\nSat, 15 Mar 2025 00:00:00 GMT;1\n", {}, (2, 3600, 1)),
    (
        "EnergyPlus",
        "Date/Time,Electricity:Facility [kW](Hourly)\n 01/01  23:00:00,2\n 01/01  24:00:00,2\n 01/02  01:00:00,2\n",
        {},
        (3, 7200, 4000),
    ),
    (
        "PVGIS",
        "Latitude (decimal degrees):\t45.000\nElevation (m):\t250\n\ntime,P,G(i),T2m\n"
        + rows("{}10,100,5,3.2", ["20180131:22", "20180131:23", "20070201:00", "20070201:01"])
        + "\nP: PV system power (W)\nG(i): Global irradiance (W/m2)\n\nPVGIS (c) European Union, 2001-2025\n",
        {},
        (4, 10800, 300),
    ),
    (
        "a footer",
        "time,P (W)\n0,100\n3600,200\n7200,100\n\nP: system power\nSource (c) Example Institute, 2020-2025\n",
        {},
        (3, 7200, 300),
    ),
    ("a count below", "t,W\n0,3600\n1,3600\n2 rows exported\n", {}, (2, 1, 1)),
    ("a total with no label", "t,W\n0,3600\n1,3600\n,7200\n", {}, (2, 1, 1)),
    ("units after the values", "t,Load\n0 min,600 W\n1 min,1.8 kW\n", {}, (2, 60, 20)),
    ("Bitrode's clocks", 'Total Time,"Power, W"\n="0:00:00.0",60\n="0:01:00.0",60\n', {}, (2, 60, 1)),
    ("a load called real-time", "realtime_power_W,t,x\n60,0,1\n60,60,1\n", {}, (2, 60, 1)),
    ("a charger is a load", "entity_id,W,t\nsensor.car_charge,60,0\nsensor.car_charge,60,60\n", {}, (2, 60, 1)),
    ("hours of the day", "Hour,W\n" + rows("{},1", [*range(24)] * 3), {"period_s": 3600}, (72, 72 * 3600, 72)),
    (
        "a row twice",
        "Time,KWH/hh (per half hour)\n" + rows("2025-03-14 {},1", ["10:00", "10:30", "10:30", "11:00"]),
        {},
        (4, 5400, 3000),
    ),
    ("a rising use", "t (h),Usage (Wh)\n" + rows("{},{}", range(9), range(9)), {}, (9, 32400, 36)),
    ("pandas", ",power_W\n2020-01-01 00:00:00,1\n2020-01-01 01:00:00,1\n", {}, (2, 3600, 1)),
    ("a mark for a missing value", "t,W\n0,1800\n1,-9999\n2,1800\n", {"gaps": "bridge"}, (3, 2, 1)),
    ("a value like that mark", "t,W\n0,-801\n2,-999\n", {}, (2, 2, -0.5)),
    (
        "hours cut off",
        "Time,W\n" + rows("{}.0,1200", ["59:58", "59:59", "00:00", "00:01"]),
        {"time_unit": "min"},
        (4, 3, 1),
    ),
    (
        "NSRDB",
        "Source,ID,City,Lat,Lon,Zone\nNSRDB,1,-,39.7,-105.1,-7\nYear,Month,Day,Hour,Minute,W\n"
        + rows("2017,1,1,{},0,1", range(3)),
        {},
        (3, 7200, 2),
    ),
    (
        "a title for each day",
        rows("Data for 2020-01-0{0}\nPeriod,kWh\n2020-01-0{0} 00:00 to 2020-01-0{1} 00:00,1\n", "123", "234"),
        {},
        (3, 3 * 86400, 3000),
    ),
    (
        "a line for each day",
        "Kind,Date,"
        + ",".join(f"{h % 24}:00" for h in range(1, 25))
        + ",Total\n"
        + rows("{},2025-03-1{}" + ",{}" * 24 + ",24", ["use", "solar"] * 3, "445566", *[[1, 9] * 3] * 24),
        {"unit": "kWh", "where": "{Kind: use}"},
        (72, 72 * 3600, 72000),
    ),
    ("midnight after each date", "Date,Time,W\n" + rows("3/14/2025 12:00:00 AM,{}:00,1", [10, 11]), {}, (2, 3600, 1)),
    ("a broken voltage", "t,U (V),I (A),W\n0,3.7,OL,1800\n1,OL,1,1800\n2,3.7,1,1800\n", {}, (3, 2, 1)),
    (
        "the hour beside the time",
        "time_s,hour,W\n" + rows("{},{},1", range(0, 7200, 900), "00001111"),
        {},
        (8, 6300, 1.75),
    ),
    ("parts beside the time", "time_s,day,hour,W\n" + rows("{},1,{},1", [0, 3600, 7200], "012"), {}, (3, 7200, 2)),
    ("R", '"time" "power_W"\n"1" 0 360\n"2" 10 360\n"3" 20 360\n', {}, (3, 20, 2)),
    ("subtotals", "t,W\n0,3600\n1,3600\nSubtotal,7200\n2,3600\nMean,3600\n", {}, (3, 2, 2)),
    (
        "Neware",
        "Step Type,Total Time,Power(W)\nRest,00:00:00,0\nRest,00:01:00,0\nDChg,00:01:00,6\nDChg,00:11:00,6\n",
        {},
        (4, 660, 1),
    ),
    (
        "Neware with dates",
        "DataPoint,Step Type,Time,Total Time,Current(mA),Voltage(V),Energy(Wh),Date,Power(W)\n"
        + rows(
            "1,{},00:{}:00,25:{}:00,{},3.7,0,2025-03-27,{}",
            *(
                ["CC_DChg"] * 2 + ["CCCV_Chg"] * 2,
                ["00", 10, "00", 20],
                ["00", 10, 10, 30],
                [-2, -2, 1, 1],
                [7, 7, 4, 4],
            ),
        ),
        {},
        (4, 1800, NET_WH),
    ),
    (
        "a date beside the test's time",
        "Date_Time,Test_Time(s),Power(W)\n"
        + rows("2025/03/14 09:{}:00,{},{}", ["00", "01", "01", 11], [0, 60, 60.1, 660], [0, 0, 6, 6]),
        {},
        (4, 660, 599.95 / 600),
    ),
    (
        "a tab after a comma",
        "Data Point,Date Time,Test Time (s),Power (W)\n"
        + rows("{},\t03/14/2025 09:0{}:00.000,{},6.5", range(1, 5), range(4), range(0, 240, 60)),
        {},
        (4, 180, 0.325),
    ),
    (
        "Digatron",
        "Measurement ID,585\nNominal Capacity, 3\nStart Time,11/7/2024 10:49:25 AM\n\n"
        "Time Stamp,Step,Status,Prog Time,Step Time,Voltage,Current,WhAccu,Cnt,\n,,,,,[V],[A],[Wh],[Cnt],\n"
        + rows("11/7/2024 5:{0}:00 PM,3,DCH,06:{0}:41.848,00:{0}:00.001,3.5,-2.0,0,2,", [10, 25, 40])
        + "\0\r\n",
        {},
        (3, 1800, 3.5),
    ),
    (
        "Digatron's milliseconds called seconds",
        "Timestamp,Program Duration#s,Current#A,Voltage#V\n"
        + rows("2025-06-06 09:{}+00:00,{},1,3.6", ["10:00", "10:00", "10:05.500000", "10:10"], [0, 1, 5500, 10000]),
        {},
        (4, 10, 0.01),
    ),
    (
        "Basytec",
        "~Resultfile from Basytec Battery Test System\n~Start of Test: 19.06.2025 17:56:53\n~\n"
        "~Time[h]\tDataSet\tt-Step[h]\tt-Set[h]\tCommand\tU[V]\tI[A]\tAh-Step\tT1[°C]\n"
        + rows("{0}\t1\t{0}\t{0}\tDischarge\t3.5\t-2\t0\t25.4", [0, 0.5, 1]),
        {},
        (3, 3600, 7),
    ),
    (
        "Novonix",
        '[Summary]\nCapacity (Ah): 5\n[End Summary]\n[Protocol]\n{"Steps":[{"Type":3,"Limits":[1,2,3]}]}\n[Data]\n'
        "Date and Time,Step Type,Run Time (h),Step Time (h),Current (A),Potential (V),dIdt (A/h),Power(W)\n"
        + rows("2025-07-19 15:{0}:00,7,{1},{1},0.5,{2},0,2", ["00", 15, 30], [0, 0.25, 0.5], [3.9, 4, 4.1]),
        {},
        (3, 1800, -1),
    ),
    (
        "Gamry",
        "EXPLAIN\nDATE\tLABEL\t12/25/2024\tDate\nOCVCURVE\tTABLE\t2\n\tPt\tT\tVf\tVm\n\t#\ts\tV vs. Ref.\tV\n"
        "\t0\t0.5\t3.7\t3.7\n\t1\t1\t3.7\t3.7\nEOC\tQUANT\t3.7\tOpen Circuit (V)\nCURVE\tTABLE\n"
        "\tPt\tT\tVf\tIm\tVu\tOver\tTemp\n\t#\ts\tV vs. Ref.\tA\tV\tbits\tdeg C\n"
        + rows("\t0\t{}\t{}\t-1.0E+000\t0\t.....a\t-273.15", [0, 1800, 3600], [3.7, 3.6, 3.5]),
        {},
        (3, 3600, 3.6),
    ),
    (
        "LabVIEW",
        "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t4\t4\t\n"
        "Date\t2025/03/14\t2025/03/14\t\nDelta_X\t0.5\t0.5\t\n***End_of_Header***\t\t\t\n"
        "X_Value\tPower (W)\tVoltage (V)\tComment\n\t10.5\t3.7\n\t11.5\t3.7\n\t12.5\t3.6\n\t13.5\t3.6\n",
        {},
        (4, 2, 24 / 3600),
    ),
    (
        "a long preamble",
        "Export\n"
        + rows("Setting {} : {}", range(12), range(1, 13))
        + "Step no\ttime/s\tI/mA\tQ charge/mA.h\tP/W\n"
        + rows("1\t{}\t500\t{}\t1.9", [0, 10, 20, 30], [0, 1.4, 2.8, 4.2]),
        {},
        (4, 30, 57 / 3600),
    ),
    ("a note of two lines", 'Time (s),Power (W),Note\n0,36,"first\nsecond"\n50,36,ok\n100,36,ok\n', {}, (3, 100, 1)),
    ("a name of two lines", '"Time\n(h)","Power\n(kW)"\n0,1\n1,1\n', {}, (2, 3600, 1000)),
    ("spaces in names", "Time (h) Power (kW)\n0 1\n1 1\n", {}, (2, 3600, 1000)),
    ("spaces in dates", "Time P(W) Q(var)\n2025-03-14 10:00 1 9\n2025-03-14 11:00 1 9\n", {}, (2, 3600, 1)),
    ("two tables", "t,W\n0,1\n1,1\n2,1\n\nh,kW\n0,2\n1,2\n", {"header_line": 6}, (2, 3600, 2000)),
    ("the first of two", "t,W\n0,3600\n1,3600\n2,3600\n\nh,kW\n0,2\n1,2\n", {"header_line": 1}, (3, 2, 2)),
    ("two files in one", "Site,A\nt,W\n0,3600\n1,3600\nSite,A\nt,W\n2,3600\n", {}, (3, 2, 2)),
    (
        "an interval in one cell",
        '"Time (CET)","Load [MW]"\n' + rows('"14.03.2025 0{}:00 - 14.03.2025 0{}:00","{}"', "012", "123", [50, 60, 70]),
        {},
        (3, 10800, 180e6),
    ),
    (
        "ENTSO-E in spring",
        ENTSOE + hourly("30.03.2025", [0, 1, 2, 3], [5, 5, "", 5]),
        {"column": "Actual Total Load [MW] - BZN|XX"},
        (3, 10800, 15e6),
    ),
    (
        "ENTSO-E in autumn",
        ENTSOE + hourly("26.10.2025", [0, 1, 2, 2, 3], [5] * 5),
        {"column": "Actual Total Load [MW] - BZN|XX"},
        (5, 18000, 25e6),
    ),
    ("intervals of a day", "Time,kW\n23:00-23:30,2\n23:30-00:00,4\n", {}, (2, 3600, 3000)),
    (
        "start and end in four columns",
        "Meter;From;To;From;To\nAT01;01.03.2025;31.03.2025;00:00;00:00\n"
        "Startdatum;Startuhrzeit;Enddatum;Enduhrzeit;Use (kWh)\n"
        + rows("14.03.2025;{};14.03.2025;{};0,5", QUARTERS[:-1], QUARTERS[1:]),
        {},
        (3, 2700, 1500),
    ),
    (
        "Green Button",
        GREEN_BUTTON + rows("Electric usage,2025-06-07,{0}:00,{0}:59,0.5,kWh,$0.08,", [21, 22, 23]),
        {},
        (3, 10800, 1500),
    ),
    (
        "Green Button in autumn",
        GREEN_BUTTON + rows("Electric usage,11/02/2025,0{0}:00,0{0}:59,500,Wh,$0.08,", [0, 1, 1, 2, 3]),
        {},
        (5, 18000, 2500),
    ),
    (
        "two tables side by side",
        "kWh;;;kWh;;\nDATE_FROM;DATE_TO;VALUE;DATE_FROM;DATE_TO;VALUE\n"
        + rows(
            "{};13.04.2025 {};13.04.2025 10:{};0,5",
            ["29.03.2025 00:00;29.03.2025 23:59;18,2", "30.03.2025 00:00;30.03.2025 23:59;10,9", ";;", ";;"],
            *(QUARTERS, [14, 29, 44, 59]),
        ),
        {"column": "column 6", "unit": "kWh"},
        (4, 3600, 2000),
    ),
    ("newest first", "Time,kWh\n" + rows("14.03.2025 {},{}", QUARTERS[::-1], [4, 1, 3, 2]), {}, (4, 3600, 10000)),
    ("out of order", "Time,kWh\n" + rows("14.03.2025 1{}:00,1", [2, 3, 0, 1]), {}, (4, 14400, 4000)),
    ("rounded stamps", "Time,W\n" + rows("2025-03-14 10:0{},{}", "001122", [60, 120] * 3), {}, (6, 150, 3.75)),
    (
        "periods of a day",
        "Date,Period,MW\n" + rows("2025-03-1{},{},2", "444555", "123123"),
        {"period_s": 1800},
        (6, 10800, 6e6),
    ),
    (
        "two registers",
        "Stamp,Register,Value (kWh)\n"
        + rows("14.03.2025 {},{},{}", np.repeat(QUARTERS[:3], 2), ["import", "export"] * 3, [0.3, 0] * 3),
        {"where": "{Register: import}"},
        (3, 2700, 900),
    ),
    (
        "Home Assistant",
        "entity_id,state,last_changed\n"
        + rows("sensor.house,{},2025-01-01T0{}:00:00.000Z", [100, "unavailable", 300], range(3))
        + rows("sensor.oven,{},2025-01-01T0{}:30:00.000Z", [0, 2000], range(2)),
        {"where": "{entity_id: sensor.house}", "unit": "W", "gaps": "bridge"},
        (3, 7200, 400),
    ),
    (
        "sensors that take turns",
        "time,sensor,W\n" + rows("{},{},{}", range(6), "ababab", [1800, 5] * 3),
        {"where": "{sensor: a}"},
        (3, 4, 2),
    ),
    (
        "a slower rate at rest",
        "t,W\n" + rows("{},{}", [*range(41), 100, 160, 220], [90] * 40 + [0.001] * 4),
        {},
        (44, 220, 39.5 / 40),
    ),
]


@pytest.mark.parametrize(("content", "answers", "expected"), [pytest.param(*case, id=name) for name, *case in EXPORTS])
def test_an_export_is_read_right_with_just_the_answers_that_it_needs(content, answers, expected):
    found, asked = with_cures(lambda options: read(content, **options), answers)
    assert (found["rows"], found["duration_s"], found["energy_Wh"]) == pytest.approx(expected, rel=1e-4)
    assert asked == set(answers)


def export(name):
    return next(content for each, content, *_ in EXPORTS if each == name)


@pytest.mark.parametrize(
    ("name", "column", "energy_Wh"),
    [("Maccor", "Watt-hr", 11.1), ("Maccor with states", "mWatt-hr", NET_WH), ("Arbin", "Charge Energy", -4 / 3)],
)
def test_a_cyclers_energy_is_a_running_total_with_the_sign_of_its_step(name, column, energy_Wh):
    options = {"running_total": True} if name == "Arbin" else {}  # its two rises are too few to tell
    assert read(export(name), column=column, **options)["energy_Wh"] == pytest.approx(energy_Wh, rel=1e-3)


@pytest.mark.parametrize("name", ["leaf/cell-discharge-bitrode-2c.csv", "panasonic/test/25degC_US06_Pan18650PF.mat"])
def test_a_real_cyclers_counter_gives_the_profile_that_its_power_does(name):
    path, window = real_file(f"cells/{name}"), {"window_s": [0, 14_000]}
    counted = describe_profile(path, column="Energy" if "leaf" in name else "Wh", **window)
    sampled = describe_profile(path, column="Power", unit="W", gaps="bridge", **window)
    assert counted["energy_Wh"] == pytest.approx(sampled["energy_Wh"], rel=0.02) and sampled["energy_Wh"] > 8


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("PVWatts", r"left out 1 line of totals, from line 10 \('Totals'\)"),
        ("a footer", "left out 2 lines below the data, from line 6"),
        ("a reading that drops out", "left out 2 rows with no reading"),
        ("a total that resets each day", "running total with 1 reset"),
        ("a date beside the test's time", r"time from 'Test_Time\(s\)'"),
        ("newest first", "the rows were reversed"),
        ("hrs", "sign: a discharge.* is assumed to be positive"),
        ("Arbin", r"sign: a charge is positive in the file, as 'Voltage \(V\)' shows"),
    ],
)
def test_the_notes_say_what_was_decided(name, note):
    assert re.search(note, "\n".join(read(export(name))["notes"]))
