//! Reads the token files of consumers, writers, publishers and the admin.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_authority::Author;
use attrium_model::Problem;
use attrium_transport::Token;

use crate::config::root::Config;
use crate::state::{tokens_in, uncommented_tokens_in};

/// Someone whose tokens are in a file.
pub struct Holder<'a, T> {
    pub name: &'a str,
    pub path: PathBuf,
    /// What its tokens stand for.
    pub credential: T,
}

/// Reads the tokens in a file.
pub type Reader = fn(&Path) -> Result<Vec<String>, Problem>;

/// Reads the admin's file in the state folder. Its last line may begin with `#`, since a released Attrium takes that
/// line for the token.
pub fn admin_tokens_in(path: &Path) -> Result<Vec<String>, Problem> {
    let mut tokens = tokens_in(path)?;
    let last = tokens.pop();
    tokens.retain(|token| !token.starts_with('#'));
    tokens.extend(last);
    Ok(tokens)
}

/// A warning, if one of a file's valid tokens may have been meant as a comment.
pub fn comment_warning(path: &Path, tokens: &[String]) -> Option<Problem> {
    let cause = "a line that begins with `#` and no space is a valid token here";
    let warning =
        || Problem::in_file(path, cause).help("if it is a comment, put a space after the `#`").warning();
    tokens.iter().any(|token| token.starts_with('#')).then(warning)
}

/// The credential of each valid token, by the token's digest, and warnings. A file that cannot be read holds no token,
/// so deleting one revokes. `loss` says what its holder then cannot do.
pub fn read<T: Clone>(
    holders: &[Holder<'_, T>],
    reader: Reader,
    loss: &str,
) -> (HashMap<[u8; 32], T>, Vec<Problem>) {
    let mut owners = HashMap::new();
    let mut doubled = HashSet::new();
    let mut warnings = Vec::new();
    for holder in holders {
        let tokens = reader(&holder.path).unwrap_or_else(|problem| {
            warnings.push(
                problem.help(format_args!("until it is mended, `{}` cannot {loss}", holder.name)).warning(),
            );
            Vec::new()
        });
        warnings.extend(comment_warning(&holder.path, &tokens));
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
    read(&Vec::from_iter(holders), uncommented_tokens_in, "call the authority")
}

/// As [`read`], for the names of a project's `[publishers]`.
pub fn publishers(folder: &Path, config: &Config) -> (HashMap<[u8; 32], Arc<str>>, Vec<Problem>) {
    let holders = config.publishers.iter().map(|(name, publisher)| Holder {
        name: name.get_ref(),
        path: folder.join(&publisher.token_file),
        credential: name.get_ref().as_str().into(),
    });
    read(&Vec::from_iter(holders), uncommented_tokens_in, "publish")
}
