//! Tokens that must pass and tokens that must fail. The keys were generated for these tests.

use regorus::Value;

use crate::testing::*;

const PUBLIC_KEY: &str = r#""-----BEGIN PUBLIC KEY-----\nMFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE51aY9EXbNf9t6Kq5pdtAruRKO5u+\nPoLCR/0XxaiwXSpv9k/Zfx4l7iKWPOXNRmswr9SJbXyBXt9QbTBtTwXRMg==\n-----END PUBLIC KEY-----\n""#;

/// Signed for `PUBLIC_KEY` by another library, with the claims `{"sub":"ann"}`.
const TOKEN: &str = "eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJhbm4ifQ.T9nlg-WIAcuniJPurz_5_eEEs94GwPu0dWRBInp0Ht3FL4n69W_D3andlaCiROlS-eAqAH4ugo4ZnT9LRHCpXA";

/// `TOKEN` with the claims `{"sub":"root"}`.
const FORGED: &str = "eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJyb290In0.T9nlg-WIAcuniJPurz_5_eEEs94GwPu0dWRBInp0Ht3FL4n69W_D3andlaCiROlS-eAqAH4ugo4ZnT9LRHCpXA";

/// Signed by HS256, with the text of `PUBLIC_KEY` as the secret.
const SIGNED_WITH_PUBLIC_KEY: &str =
    "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhbm4ifQ.oIlGelrKdoyipOO2qZhNyQCK1S-amgmtwE1Et6BD2MM";

const UNSIGNED: &str = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJhbm4ifQ.";

fn is_accepted(token: &str, constraints: &str) -> bool {
    let result = call("io.jwt.decode_verify", &format!(r#""{token}", {{{constraints}}}"#)).unwrap();
    result[0] == Value::from(true)
}

/// Signs with the secret `s`.
fn sign(header: &str, claims: &str) -> String {
    let token = call("io.jwt.encode_sign", &format!(r#"{header}, {claims}, {{"kty": "oct", "k": "cw"}}"#));
    token.unwrap().as_string().unwrap().to_string()
}

fn accepts_claims(claims: &str, constraints: &str) -> bool {
    is_accepted(&sign(r#"{"alg": "HS256"}"#, claims), &format!(r#""secret": "s" {constraints}"#))
}

#[test]
fn only_the_genuine_token_verifies() {
    let constraints = format!(r#""cert": {PUBLIC_KEY}"#);
    assert!(is_accepted(TOKEN, &constraints));
    gives("io.jwt.verify_es256", &format!(r#""{TOKEN}", {PUBLIC_KEY}"#), "true");
    for token in [FORGED, SIGNED_WITH_PUBLIC_KEY, UNSIGNED] {
        assert!(!is_accepted(token, &constraints));
        gives("io.jwt.verify_es256", &format!(r#""{token}", {PUBLIC_KEY}"#), "false");
    }
}

#[test]
fn a_wrong_secret_or_algorithm_is_rejected() {
    let token = sign(r#"{"alg": "HS256"}"#, "{}");
    assert!(is_accepted(&token, r#""secret": "s""#));
    assert!(!is_accepted(&token, r#""secret": "t""#));
    assert!(!is_accepted(&token, r#""secret": "s", "alg": "HS512""#));
}

#[test]
fn a_token_is_valid_from_nbf_until_just_before_exp() {
    assert!(accepts_claims(r#"{"nbf": 1700000000, "exp": 1700000001}"#, ""));
    assert!(!accepts_claims(r#"{"exp": 1700000000}"#, ""));
    assert!(!accepts_claims(r#"{"nbf": 1700000001}"#, ""));
}

#[test]
fn the_audience_and_the_issuer_must_match() {
    assert!(accepts_claims(r#"{"aud": ["a", "b"], "iss": "c"}"#, r#", "aud": "b", "iss": "c""#));
    assert!(!accepts_claims(r#"{"aud": "a"}"#, ""));
    assert!(!accepts_claims("{}", r#", "aud": "a""#));
    assert!(!accepts_claims("{}", r#", "iss": "c""#));
}

#[test]
fn an_unknown_critical_field_is_rejected() {
    let token = sign(r#"{"alg": "HS256", "crit": ["x"], "x": 1}"#, "{}");
    assert!(!is_accepted(&token, r#""secret": "s""#));
}
