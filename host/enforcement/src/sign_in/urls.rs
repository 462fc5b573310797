//! The addresses of the sign-in pages.

/// What the paths of our own pages begin with.
pub const PREFIX: &str = "/_attrium/";
pub const CONSENT_PATH: &str = "/_attrium/consent";
const MAX_RETURN_BYTES: usize = 2048;

/// Returns `target` if it is a path that cannot lead to another site, and otherwise the site's root.
pub fn on_site(target: &str) -> &str {
    let is_path = target.starts_with('/')
        && !target.starts_with("//")
        && (!target.starts_with(PREFIX) || target == CONSENT_PATH);
    let is_plain = target.len() <= MAX_RETURN_BYTES
        && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_path && is_plain { target } else { "/" }
}

pub fn with_query<'a>(url: &str, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' })
}
