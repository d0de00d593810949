"""Codes, names and groups of countries beyond those that ISO 3166 lists today."""

# Each line: the code, then the other codes and names that the UN, the World Bank, Eurostat and
# CEPII use or have used. States that have split keep a code of their own.
ALIASES = """
AND|ADO
ANT|Netherlands Antilles|AN|530
BES|Caribbean Netherlands
BFA|Upper Volta|HVO
BIH|Bosnia-Herzegovina
BOL|Bolivia (Plurinational State of)
BRN|Brunei
CHI|Channel Islands|830
CHN|China (People's Republic of)|China including Hong Kong
CIV|Ivory Coast
COD|Democratic Republic of the Congo|Dem. Rep. Congo|Congo, Dem. Rep.|DR Congo|Congo DR|DRC
COD|Congo (Kinshasa)|Congo, Democratic Republic of|Zaire|ZAR|ZR
COG|Congo, Rep.|Congo (Brazzaville)
CPV|Cape Verde
CSK|Czechoslovakia|200|CZ_SK|Former Czechoslovakia
DDR|German Democratic Republic|East Germany|278
DEU|Germany (until 1990 former territory of the FRG)|Germany including former GDR
EGY|Egypt, Arab Rep.
FLK|Falkland Islands
FRO|Faeroe Islands
FSM|Micronesia (Fed. States of)|Micronesia, Fed. Sts.
GBR|UK|Great Britain and Northern Ireland
GRC|EL
HKG|China, Hong Kong SAR|Hong Kong SAR, China|Hong Kong SAR|Hong Kong, China
HKG|China, Hong Kong Special Administrative Region
IMN|IMY
IRN|Iran, Islamic Rep.
KOR|Republic of Korea|Korea, Rep.|Korea, South
LAO|Lao PDR
LBY|Libyan Arab Jamahiriya
MAC|China, Macao SAR|Macao SAR, China|Macao SAR|Macao, China|Macau
MAC|China, Macao Special Administrative Region
MAF|Saint Martin
MKD|Macedonia, FYR|TFYR Macedonia|The former Yugoslav Republic of Macedonia|Macedonia
MMR|Burma|BUR
NLD|Netherlands (Kingdom of the)
PRI|Puerto Rico (US)
PRK|DPR Korea|Korea, DPR|Korea, Dem. Rep.|Korea, Dem. People's Rep.|Korea, North
PSE|State of Palestine|Palestine|West Bank and Gaza|Occupied Palestinian Territory|PAL|WBG
ROU|ROM
RUS|Russia
SCG|Serbia and Montenegro|891|RS_ME|Former Serbia and Montenegro
SHN|Saint Helena
SOM|Somalia, Fed. Rep.
SUD|Sudan (former)|Former Sudan|736
SUN|USSR|Soviet Union|810|EX_SU|Former Soviet Union|Former USSR
SWZ|Swaziland
SXM|Sint Maarten
TLS|East Timor|TMP|TP
TUR|Turkey
TWN|China, Taiwan Province of China|Taiwan, China
VAT|Holy See|Vatican|Vatican City
VEN|Venezuela, RB
VIR|United States Virgin Islands|US Virgin Islands
WLF|Wallis and Futuna Islands
XKX|Kosovo|Kosovo (under UNSC res. 1244)|KSV|XK|XKO|412
YEM|Yemen, Rep.
YUG|Yugoslavia|890|EX_YU|Former Yugoslavia
"""

AMBIGUOUS = {"Korea": ("KOR", "PRK"), "Virgin Islands": ("VGB", "VIR")}

# The UN's geographic regions (standard M49), as World Population Prospects groups them.
REGIONS = {
    "Africa": {
        "Eastern Africa": "BDI COM DJI ERI ETH KEN MDG MWI MUS MYT MOZ REU RWA SYC SOM SSD UGA TZA "
        "ZMB ZWE",
        "Middle Africa": "AGO CMR CAF TCD COG COD GNQ GAB STP",
        "Northern Africa": "DZA EGY LBY MAR SDN SUD TUN ESH",
        "Southern Africa": "BWA SWZ LSO NAM ZAF",
        "Western Africa": "BEN BFA CPV CIV GMB GHA GIN GNB LBR MLI MRT NER NGA SHN SEN SLE TGO",
    },
    "Asia": {
        "Central Asia": "KAZ KGZ TJK TKM UZB",
        "Eastern Asia": "CHN HKG MAC TWN PRK JPN MNG KOR",
        "Southern Asia": "AFG BGD BTN IND IRN MDV NPL PAK LKA",
        "South-Eastern Asia": "BRN KHM IDN LAO MYS MMR PHL SGP THA TLS VNM",
        "Western Asia": "ARM AZE BHR CYP GEO IRQ ISR JOR KWT LBN OMN QAT SAU PSE SYR TUR ARE YEM",
    },
    "Europe": {
        "Eastern Europe": "BLR BGR CZE CSK HUN POL MDA ROU RUS SVK UKR",
        "Northern Europe": "ALA CHI DNK EST FRO FIN GGY ISL IRL IMN JEY LVA LTU NOR SJM SWE GBR",
        "Southern Europe": "ALB AND BIH HRV GIB GRC VAT ITA XKX MLT MNE MKD PRT SMR SRB SCG SVN "
        "ESP YUG",
        "Western Europe": "AUT BEL FRA DEU DDR LIE LUX MCO NLD CHE",
    },
    "Latin America and the Caribbean": {
        "Caribbean": "AIA ANT ATG ABW BHS BRB BES VGB CYM CUB CUW DMA DOM GRD GLP HTI JAM MTQ MSR "
        "PRI BLM KNA LCA MAF VCT SXM TTO TCA VIR",
        "Central America": "BLZ CRI SLV GTM HND MEX NIC PAN",
        "South America": "ARG BOL BRA CHL COL ECU FLK GUF GUY PRY PER SUR URY VEN",
    },
    "Northern America": {"Northern America": "BMU CAN GRL SPM USA"},
    "Oceania": {
        "Australia/New Zealand": "AUS CCK CXR NFK NZL",
        "Melanesia": "FJI NCL PNG SLB VUT",
        "Micronesia": "GUM KIR MHL FSM NRU MNP PLW",
        "Polynesia": "ASM COK PYF NIU PCN WSM TKL TON TUV WLF",
    },
}

# Other geographic groups, by the regions above that they overlap.
UNIONS = {
    "Sub-Saharan Africa": "Eastern Africa|Middle Africa|Southern Africa|Western Africa",
    "Northern Africa and Western Asia": "Northern Africa|Western Asia",
    "Middle East and North Africa": "Northern Africa|Western Asia",
    "Central and Southern Asia": "Central Asia|Southern Asia",
    "South-Central Asia": "Central Asia|Southern Asia",
    "South Asia": "Southern Asia",
    "Eastern and South-Eastern Asia": "Eastern Asia|South-Eastern Asia",
    "East Asia and Pacific": "Eastern Asia|South-Eastern Asia|Oceania",
    "Europe and Northern America": "Europe|Northern America",
    "Europe and Central Asia": "Europe|Central Asia",
    "North America": "Northern America",
    "America": "Northern America|Latin America and the Caribbean",
    "Americas": "Northern America|Latin America and the Caribbean",
    "Latin America": "Latin America and the Caribbean",
    "Central Africa": "Middle Africa",
    "Oceania (excluding Australia and New Zealand)": "Melanesia|Micronesia|Polynesia",
}

EUROPEAN_UNION = (
    "AUT BEL BGR HRV CYP CZE DNK EST FIN FRA DEU GRC HUN IRL ITA LVA LTU LUX MLT NLD POL PRT ROU "
    "SVK SVN ESP SWE"
)

# The World Bank's codes for groups of countries.
GROUP_CODES = (
    "AFE AFW ARB CEB CSS EAP EAR EAS ECA ECS EMU EUU FCS HIC HPC IBD IBT IDA IDB IDX LAC LCN LDC "
    "LIC LMC LMY LTE MEA MIC MNA NAC OED OSS PRE PSS PST SAS SSA SSF SST TEA TEC TLA TMN TSA TSS "
    "UMC WLD"
)

# Eurostat's codes for continents, and the forms of its other codes for groups.
CONTINENT_CODES = {
    "AFR": "Africa",
    "AME": "America",
    "ASI": "Asia",
    "EUR": "Europe",
    "OCE": "Oceania",
}
GROUP_CODE_FORMS = r"(AFR|AME|ASI|EUR|OCE|EFTA|EXT|NEU|CC\d+|[HML]DC|OTH)_\w+|AU[_-]NZ"
