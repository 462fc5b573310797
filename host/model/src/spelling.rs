//! Suggests what a misspelt name was meant to be.

/// The name among `known` that `written` is a likely slip for. There is none if `written` is itself known.
pub fn likely_meant<T: AsRef<str>>(written: &str, known: impl Iterator<Item = T>) -> Option<T> {
    let mut nearest: Option<(usize, T)> = None;
    for name in known {
        if name.as_ref() == written {
            return None;
        }
        let distance = strsim::osa_distance(&written.to_lowercase(), &name.as_ref().to_lowercase());
        if distance <= 2 && nearest.as_ref().is_none_or(|(least, _)| distance < *least) {
            nearest = Some((distance, name));
        }
    }
    nearest.map(|(_, name)| name)
}
