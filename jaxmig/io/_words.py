"""The words for origin, destination, sex, age and total in the offices' main languages.

Each entry is a regular expression, for text in lower case and without accents.
"""

# English, Spanish, French, German, Italian and Portuguese, in that order.
_TABLE = {
    "origin": (
        r"origins?|departure|(?:previous|last|former) (?:usual )?residence"
        r"|residence .{0,15}\b(?:ago|earlier|before)",
        r"origen|procedencia|nacimiento|residencia (?:habitual )?(?:anterior|hace \w+ anos?)",
        r"origine|provenance|depart|naissance"
        r"|residence (?:anterieure|precedente|il y a \w+ ans?|\w+ ans? auparavant)",
        r"(?:herkunfts?|wegzugs|fortzugs|geburts)(?:land|ort|gebiet|region|kreis|kanton|gemeinde"
        r"|bundesland|staat)?|(?:vorheriger|fruherer|bisheriger) wohn(?:ort|sitz)"
        r"|wohn(?:ort|sitz) vor \w+ jahr(?:en)?",
        r"origine|provenienza|nascita|cancellazione"
        r"|residenza (?:precedente|\w+ ann[io] (?:prima|fa))",
        r"origem|procedencia|nascimento|residencia (?:anterior|ha \w+ anos?)",
    ),
    "destination": (
        r"destinations?|arrival|(?:current |usual |next )*residence",
        r"destino|residencia(?: habitual| actual)*",
        r"destination|arrivee|accueil|residence actuelle",
        r"(?:ziel|zuzugs)(?:land|ort|gebiet|region|kreis|kanton|gemeinde|bundesland|staat)?"
        r"|(?:neuer |jetziger )?wohn(?:ort|sitz)",
        r"destinazione|iscrizione|residenza(?: attuale)?",
        r"destino|residencia atual",
    ),
    "year": (r"years?", r"ano|periodo", r"annee|periode", r"jahr|zeit|stichtag", r"anno", r"ano"),
    "sex": (r"sex|gender", r"sexo", r"sexe", r"geschlecht", r"sesso", r"sexo"),
    "age": (
        r"ages?(?: (?:groups?|bands?|class))?",
        r"(?:grupos? (?:quinquenal(?:es)? )?)?edad(?:es)?",
        r"(?:(?:groupe|classe|tranche)s? )?ages?(?: revolu)?",
        r"alter|alters(?:gruppen?|jahre?|klassen?)",
        r"(?:(?:class[ei]|fascia) )?eta",
        r"(?:grupos? )?idade|(?:grupo|faixa) etari[oa]",
    ),
    "total": (
        r"totals?|sum|all|overall|whole country|all (?:countries|regions|areas|origins|destinations"
        r"|ages)",
        r"total|tod[oa]s(?: l[oa]s \w+)?",
        r"total|ensemble|tous(?: ages)?|france entiere",
        r"insgesamt|gesamt|summe|zusammen",
        r"total[ei]|tutt[ei](?: le eta)?",
        r"total|tod[oa]s(?: [oa]s \w+)?",
    ),
    "female": (
        r"females?|wom[ae]n|girls",
        r"mujer(?:es)?|femenino",
        r"femmes?|feminin",
        r"weiblich|frau(?:en)?",
        r"femmin[ae]|donne",
        r"mulher(?:es)?|feminino",
    ),
    "male": (
        r"males?|m[ae]n|boys",
        r"hombres?|varon(?:es)?|masculino",
        r"hommes?|masculin",
        r"mannlich|maennlich|mann(?:er)?",
        r"maschi[o]?|uomini",
        r"home(?:m|ns)|masculino",
    ),
    "both": (
        r"both(?: sexes)?(?: combined)?|all sexes",
        r"ambos(?: sexos)?",
        r"(?:les )?deux sexes|sexes reunis",
        r"beide geschlechter",
        r"maschi e femmine",
        r"ambos os sexos|hm",
    ),
    "unknown": (
        r"unknown|not (?:stated|specified|reported)",
        r"no (?:consta|especificad[oa])|desconocid[oa]|ignorad[oa]",
        r"inconnu|non declare",
        r"unbekannt|ohne angabe",
        r"non indicat[oa]",
        r"ignorad[oa]|desconhecid[oa]",
    ),
    # What stands around the numbers in the label of an age group.
    "years": (
        r"years?(?: old| of age)?|yrs?",
        r"anos?",
        r"ans?",
        r"jahren?|jahr|jahrige",
        r"ann[io]",
        r"anos?",
    ),
    "from": (r"from|aged?", r"de", r"de", r"von", r"da", r"de"),
    "to": (r"to", r"a", r"a", r"bis", r"a", r"a"),
    "under": (
        r"under|less than|below",
        r"menos de|menor(?:es)? de",
        r"moins d(?:e |')",
        r"unter",
        r"meno di",
        r"menos de",
    ),
    "or more": (
        r"(?:and|or|&) (?:over|older|more|above|up)|plus",
        r"[yo] mas",
        r"(?:et|ou) plus",
        r"(?:und|oder) (?:mehr|alter)",
        r"[eo] (?:piu|oltre)",
        r"(?:e|ou) mais",
    ),
    # Words that say what kind of place a heading means, and those that join them.
    "place": (
        r"countr(?:y|ies)|(?:area|region|state|province|district|place)s?|territory|county",
        r"pais|lugar|provincia|region|departamento|municipio|comunidad(?: autonoma)?|entidad",
        r"pays|lieu|region|departement|commune|canton",
        r"land|bundesland|kanton|kreis|gemeinde|gebiet",
        r"paese|luogo|regione|provincia|comune|territorio",
        r"pais|local|regiao|estado|municipio",
    ),
    "of": (r"of|the", r"del?", r"de|du|d", r"de[rs]", r"di|del", r"d[eoa]"),
}

WORDS = {meaning: f"(?:{'|'.join(forms)})" for meaning, forms in _TABLE.items()}
"""For each meaning, a group that matches its words in any of the languages."""
