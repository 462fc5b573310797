"""With the reference library, issues an SD-JWT: `HOLDER_JWKS KEYS_FILE`, or checks one: `verify TEXT KEYS_FILE`."""

import json
import sys
import time
from pathlib import Path

from jwcrypto.jwk import JWK
from sd_jwt.common import SDObj
from sd_jwt.issuer import SDJWTIssuer
from sd_jwt.verifier import SDJWTVerifier

if sys.argv[1] == "verify":
    issuer = JWK(**json.loads(Path(sys.argv[3]).read_text())["keys"][0])
    verifier = SDJWTVerifier(sys.argv[2], lambda *_: issuer, "shop", "nonce")
    print(json.dumps(verifier.get_verified_payload()))
    sys.exit()

key = JWK.generate(kty="EC", crv="P-256")
Path(sys.argv[2]).write_text(json.dumps({"keys": [key.export_public(as_dict=True)]}))
claims = {
    "iss": "https://state.example",
    "vct": "passport",
    "exp": int(time.time()) + 600,
    SDObj("name"): "Zoë",
    SDObj("address"): {SDObj("country"): "PT", SDObj("street"): "Rua Secreta"},
    SDObj("nationalities"): [SDObj("PT"), SDObj("BR")],
}
holder = JWK(**json.loads(sys.argv[1])["keys"][0])
header = {"typ": "dc+sd-jwt"}
print(SDJWTIssuer(claims, key, holder, add_decoy_claims=True, extra_header_parameters=header).sd_jwt_issuance)
