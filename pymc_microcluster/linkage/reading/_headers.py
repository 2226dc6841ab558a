"""What a column's header or its cells suggest that it holds, in the common languages."""

import re
from collections.abc import Hashable

import numpy as np

from pymc_microcluster.linkage.reading._cleaning import Column
from pymc_microcluster.tables._cells import fold

#: Roles, tried in this order. A pattern matches at the start of a word of the folded header.
_HEADERS = {
    "other": r"e ?mail|mail\b|url|web|ip\b|mac\b|correo|courriel|邮箱|メール|user|file|host"
    r"|employer|occupation|job\b|status|notes?\b|comment|remark|visit|updated|created|timestamp",
    "person": r"first|given|fore ?name|fname|middle|birth|born|dob\b|sex|gender|vorname|geburt"
    r"|geschlecht|prenom|naissance|nacimiento|nascita|nascimento|voorna|geboorte|geslacht|fornamn"
    r"|fornavn|imie|urodz|plec|имя|рожд|пол\b|出生|生年月日|性别|性別",
    "family": r"last ?name|last$|surname|family|lname|nachname|familien|famille|apellido|cognome"
    r"|sobrenome|achternaam|efternamn|efternavn|nazwisko|soyad|фамил|姓$",
    "phone": r"phone|tel\b|tele[fp]|mobil|fax|handy|movil|celular|cellul|телефон|电话|電話",
    "area": r"town|city|county|zip|post ?code|postal|suburb|state\b|province|region|district|plz"
    r"|postleit|ort\b|wohnort|stadt|landkreis|ville|commune|cp\b|ciudad|municip|provincia|localidad"
    r"|citta|comune|cap\b|cidade|cep\b|bairro|woonplaats|plaats|postnummer|miasto|pocztowy|sehir"
    r"|город|индекс|城市|邮编|郵便",
    "street": r"addr|adres|street|house ?n|unit ?(n|$)|apartment|apt\b|flat\b|anschrift|strasse"
    r"|hausn|rue\b|direccion|domicil|calle\b|indirizzo|via\b|civico|endereco|morada|rua\b|straat"
    r"|huisn|ulica|адрес|улица|地址|住所",
    "title": r"title|titel|titre|titulo|titolo|tytul|product|produkt|produit|prodotto|produto"
    r"|artikel|articulo|назван|标题|商品",
}
_ROLES = {role: re.compile(rf"\b(?:{pattern})") for role, pattern in _HEADERS.items()}
_WAY = (
    r"(?:\w*(?:strasse|str|weg|gasse|platz|allee|straat|laan|gatan|vagen|vej|gade|veien|katu)"
    r"|rue|avenue|av|calle|avenida|carrer|via|viale|corso|piazza|rua|ul|ulica|ул|улица)"
)
#: A house number and then a word, or a kind of way and soon a number.
_STREET = re.compile(
    rf"\d{{1,5}}[a-z]?,? [^\W\d]|(?:\S+ )?{_WAY}\b\.?(?: [^\W\d]+){{0,4}},? \d{{1,4}}[a-z]?\b"
)
#: A street's name without its number.
_ROAD = re.compile(r".* (?:st|street|rd|road|ave?|avenue|dr|drive|ln|lane|ct|court|way|blvd)\.?")
PHONE = re.compile(
    r"(?:tel\.?:? ?)?(?P<number>[+(]{0,2}\d[\d ()./-]{5,20}\d)(?:,? ?(?:ext|x|#|poste)\D{0,7}\d+)?"
)
_SOCIAL_SECURITY = re.compile(r"\d{3}-\d\d-\d{4}")
#: Contents are judged by about so many of a column's values.
_SAMPLE = 300


def role_of(name: Hashable, column: Column) -> str:
    """Return a key of the table above, or an empty string for a column with no known role."""
    header = fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]", " ", str(name)))
    for role, pattern in _ROLES.items():
        if pattern.search(header):
            return role
    if column.form == "date" or not len(column.values):
        return ""
    phrases = sample_phrases(column)
    if np.mean([_is_written_as_phone(phrase) for phrase in phrases]) > 0.7:
        return "phone"
    is_street = [bool(_STREET.match(phrase)) and phrase.count(" ") < 10 for phrase in phrases]
    is_road = [bool(_ROAD.fullmatch(phrase)) for phrase in phrases]
    return "street" if max(np.mean(is_street), 2 * np.mean(is_road)) > 0.6 else ""


def sample_phrases(column: Column) -> list[str]:
    """Return values as they were written, from all over the column."""
    return column.phrases[:: len(column.phrases) // _SAMPLE + 1].tolist()


def _is_written_as_phone(phrase: str) -> bool:
    match = PHONE.fullmatch(phrase)
    if not match or _SOCIAL_SECURITY.fullmatch(phrase):
        return False
    digits = sum(map(str.isdigit, match["number"]))
    return 7 <= digits <= 15 and bool(re.search("[+() /-]|[.].*[.]", match["number"]))
