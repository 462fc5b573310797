//! A search's `page`, and the tokens that continue it.
//!
//! A token gives no access. Each page is decided afresh, so a made-up token only skips ahead.

use attrium_model::json::Object;
use attrium_model::{Invalid, Request};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::endpoint::SearchTarget;

/// The most results on a page, whatever limit is asked for.
const MAX_RESULTS: u64 = 1000;
const TOKEN_FORMAT: u8 = 1;

pub struct Paging {
    /// Whether the request had a `page`.
    pub asked: bool,
    /// The last candidate that earlier pages covered, or empty.
    pub after: String,
    limit: Option<u64>,
    /// A digest of the search, which every page must repeat.
    search: String,
}

impl Paging {
    pub fn take(body: &mut Object<'_>, target: SearchTarget, request: &Request) -> Result<Self, Invalid> {
        let page = body.map("page")?;
        let asked = page.is_some();
        let mut page = Object::new(page.unwrap_or_default().into(), "page")?;
        let limit = page.take("limit").map(|limit| {
            limit.as_u64().ok_or_else(|| page.invalid("limit", "must be a non-negative integer"))
        });
        let limit = limit.transpose()?;
        let search = fingerprint(target, request);
        page.map("properties")?;
        let Some(token) = page.string("token")?.filter(|token| !token.is_empty()) else {
            return Ok(Self { asked, after: String::new(), limit, search });
        };

        let decoded = BASE64.decode(token).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let Some::<(u8, String, Option<u64>, String)>((TOKEN_FORMAT, first_search, first_limit, after)) =
            decoded
        else {
            return Err(page.invalid("token", "is not one that a search returned"));
        };
        if first_search != search || after.len() > attrium_model::MAX_ID_BYTES {
            return Err(page.invalid("token", "belongs to another search; repeat the first request with it"));
        }
        if limit.is_some() && limit != first_limit {
            return Err(page.invalid("limit", "differs from the first page's"));
        }
        Ok(Self { asked, after, limit: first_limit, search })
    }

    pub fn limit(&self) -> usize {
        self.limit.map_or(MAX_RESULTS, |limit| limit.min(MAX_RESULTS)) as usize
    }

    /// The token for the page that starts after a candidate. A limit of 0 does not carry over, or
    /// the pages would never end.
    pub fn token(&self, after: &str) -> String {
        BASE64.encode(
            json!([TOKEN_FORMAT, self.search, self.limit.filter(|&limit| limit > 0), after]).to_string(),
        )
    }
}

fn fingerprint(target: SearchTarget, Request { subject, action, resource, context, .. }: &Request) -> String {
    let parties = [subject, resource].map(|party| json!([party.key, party.properties]));
    let search = json!([target.name(), parties, action.name, action.properties, context]);
    BASE64.encode(Sha256::digest(search.to_string()).split_at(9).0)
}
