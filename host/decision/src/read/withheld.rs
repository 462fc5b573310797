//! Says why a value is withheld.

use attrium_coherence::{Catalog, Withheld};
use attrium_model::json::quoted;
use attrium_model::{EntityKey, Request};

use crate::fault::{Cause, Fault};

pub fn withheld_fault(
    catalog: &Catalog,
    request: &Request,
    key: &EntityKey,
    name: &str,
    why: Withheld,
) -> Fault {
    let what = format!("{} of {key} is withheld", quoted(name));
    let consent = catalog.consent(key.type_name(), name).filter(|_| why == Withheld::Consent);
    match consent {
        None => Fault::new(
            Cause::Withheld,
            format_args!("{what}: the credential of `{}` does not cover it", catalog.access.consumer),
        ),
        Some(consent) => {
            let recipient = catalog.access.recipient(consent);
            let place = catalog
                .consent_url
                .as_ref()
                .map(|url| format!(", which can be given at {url}"))
                .unwrap_or_default();
            let consent_url = catalog.consent_url.clone().filter(|_| *key == request.subject.key);
            Fault {
                consent_url,
                ..Fault::new(Cause::Withheld, format_args!("{what}: `{recipient}` needs its consent{place}"))
            }
        }
    }
}

/// Of several withheld values, one that the subject can mend by consenting is reported first.
pub fn keep_better(kept: &mut Option<Fault>, fault: Fault) {
    if kept.as_ref().is_none_or(|first| first.consent_url.is_none() && fault.consent_url.is_some()) {
        *kept = Some(fault);
    }
}
