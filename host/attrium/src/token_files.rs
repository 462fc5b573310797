//! Reads the token files of consumers and writers.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use attrium_authority::Author;
use attrium_model::Problem;
use attrium_transport::Token;

use crate::config::root::Config;
use crate::state::tokens_in;

/// Someone whose tokens are in a file.
pub struct Holder<'a, T> {
    pub name: &'a str,
    pub path: PathBuf,
    /// What its tokens stand for.
    pub credential: T,
}

/// The credential of each valid token, by the token's digest, and warnings. A file that cannot be read holds no token,
/// so deleting one revokes. `loss` says what its holder then cannot do.
pub fn read<T: Clone>(holders: &[Holder<'_, T>], loss: &str) -> (HashMap<[u8; 32], T>, Vec<Problem>) {
    let mut owners = HashMap::new();
    let mut doubled = HashSet::new();
    let mut warnings = Vec::new();
    for holder in holders {
        let tokens = tokens_in(&holder.path).unwrap_or_else(|problem| {
            warnings.push(
                problem.help(format_args!("until it is mended, `{}` cannot {loss}", holder.name)).warning(),
            );
            Vec::new()
        });
        for digest in tokens.iter().map(|token| Token::digest(token)) {
            if let Some(other) = owners.insert(digest, holder).filter(|other| other.name != holder.name) {
                let cause =
                    format_args!("`{}` has one of these tokens too, so it is good for neither", other.name);
                warnings.push(Problem::in_file(&holder.path, cause).warning());
                doubled.insert(digest);
            }
        }
    }
    owners.retain(|digest, _| !doubled.contains(digest));
    (owners.into_iter().map(|(digest, holder)| (digest, holder.credential.clone())).collect(), warnings)
}

/// As [`read`], for a project's `[writers]`.
pub fn writers(folder: &Path, config: &Config) -> (HashMap<[u8; 32], Author>, Vec<Problem>) {
    let holders = config.writers.iter().map(|(name, writer)| Holder {
        name: name.get_ref(),
        path: folder.join(&writer.token_file),
        credential: Author::writer(name.get_ref(), writer.rights()),
    });
    read(&Vec::from_iter(holders), "call the authority")
}
