//! The state folder: the store, and the tokens that Attrium makes.

use std::fs::DirBuilder;
use std::io::Write;
use std::path::{Path, PathBuf};

use attrium_model::Problem;
use attrium_store::{Error, Store};
use attrium_system::text;
use attrium_transport::dialer::TokenSource;

use crate::failure::Failure;

/// A token that comes from the environment, or else from a file in the state folder.
pub struct Secret {
    pub variable: &'static str,
    pub file: &'static str,
}

pub const ADMIN_TOKEN: Secret = Secret { variable: "ATTRIUM_ADMIN_TOKEN", file: "admin-token" };
pub const SIDECAR_TOKEN: Secret = Secret { variable: "ATTRIUM_SIDECAR_TOKEN", file: "sidecar-token" };
pub const PUBLISH_TOKEN: Secret = Secret { variable: "ATTRIUM_PUBLISH_TOKEN", file: "publish-token" };
pub const COOKIE_SECRET: Secret = Secret { variable: "ATTRIUM_COOKIE_SECRET", file: "cookie-secret" };
pub const ARCHIVE_TOKEN: Secret = Secret { variable: "ATTRIUM_ARCHIVE_TOKEN", file: "archive-token" };
pub const LOG_SECRET: Secret = Secret { variable: "ATTRIUM_LOG_SECRET", file: "log-secret" };
/// The token for an identity provider, which needs no more than SCIM.
pub const SCIM_TOKEN_VARIABLE: &str = "ATTRIUM_SCIM_TOKEN";
/// The token for those who ask for decisions. If it is not set they need none, so none is ever made.
pub const API_TOKEN_VARIABLE: &str = "ATTRIUM_API_TOKEN";

/// Reads a token from the environment. A variable that is set but unusable is an error, and never "no token".
pub fn from_environment(variable: &str) -> Result<Option<String>, Problem> {
    std::env::var_os(variable).map(|value| usable(&value.to_string_lossy(), &variable)).transpose()
}

fn usable(token: &str, source: &dyn std::fmt::Display) -> Result<String, Problem> {
    let token = token.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(unusable(source));
    }
    Ok(token.into())
}

fn unusable(source: &dyn std::fmt::Display) -> Problem {
    Problem::new(format_args!("{source} holds no usable token or secret"))
        .help("it must be printable ASCII with no spaces, and not empty")
}

/// The tokens in a file, one on each line. No error shows a line of it.
pub fn tokens_in(path: &Path) -> Result<Vec<String>, Problem> {
    let text = text::read(path, 1 << 20).map_err(|problem| Problem::new(problem.one_line()))?;
    let lines =
        text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("# "));
    let tokens = lines
        .map(|line| usable(line, &format_args!("a line of {}", path.display())))
        .collect::<Result<Vec<_>, _>>()?;
    if tokens.is_empty() { Err(unusable(&path.display())) } else { Ok(tokens) }
}

/// As [`tokens_in`], but any line that begins with `#` is a comment. Otherwise `#note` would be a token that anyone can
/// guess. Files that a released Attrium reads keep its rule, since a token in them may begin with `#`.
pub fn uncommented_tokens_in(path: &Path) -> Result<Vec<String>, Problem> {
    let mut tokens = tokens_in(path)?;
    tokens.retain(|token| !token.starts_with('#'));
    if tokens.is_empty() { Err(unusable(&path.display())) } else { Ok(tokens) }
}

/// The last token in a file, for one in the state folder of which a released Attrium takes no other.
pub fn last_token_in(path: &Path) -> Result<Vec<String>, Problem> {
    Ok(tokens_in(path)?.pop().into_iter().collect())
}

pub fn is_postgres(url: &str) -> bool {
    url.starts_with("postgres://") || url.starts_with("postgresql://")
}

#[derive(Clone)]
pub struct StateFolder(PathBuf);

impl StateFolder {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    /// The folder that is `given`, or else the project's own.
    pub fn of_project(project: &Path, given: Option<PathBuf>) -> Self {
        Self(given.unwrap_or_else(|| project.join(".attrium")))
    }

    /// The folder, which may not exist yet.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Where compiled code is kept if the user has no cache folder that can be used.
    pub(crate) fn code_cache(&self) -> PathBuf {
        self.0.join("code")
    }

    /// Opens the store that `url` names, or the one in the folder. `followers` are the sources' names as standbys.
    pub async fn open_store(&self, url: Option<&str>, followers: &[String]) -> Result<Store, Failure> {
        if let Some(url) = url.filter(|url| is_postgres(url)) {
            let opened = Store::postgres(url, self.create()?, followers).await;
            return Ok(opened.map_err(|error| {
                Problem::new(format_args!("cannot open the store in PostgreSQL: {error}"))
            })?);
        }
        let path = match url.map(|url| url.strip_prefix("sqlite://").or_else(|| url.strip_prefix("sqlite:")))
        {
            None => self.create()?.join("store.sqlite"),
            Some(Some(path)) if !path.is_empty() && !path.contains(":memory:") => path.into(),
            // The URL may hold a password, so it is not repeated.
            Some(_) => {
                return Err(Failure::Usage(Problem::new(
                    "--store takes sqlite://PATH or postgres://USER@HOST/DATABASE",
                )));
            }
        };
        Ok(Store::sqlite(&path).await.map_err(|error| match error {
            Error::InUse => {
                Problem::in_file(&path, error).help("stop it first, or use another state folder with --state")
            }
            _ => Problem::in_file(&path, error),
        })?)
    }

    /// The token, if it is set or has been made.
    pub fn find(&self, secret: &Secret) -> Result<Option<String>, Problem> {
        let path = self.0.join(secret.file);
        match from_environment(secret.variable)? {
            None if path.exists() => Ok(tokens_in(&path)?.pop()),
            found => Ok(found),
        }
    }

    /// The token, made and kept if there is none.
    pub fn token(&self, secret: &Secret) -> Result<String, Problem> {
        if let Some(token) = self.find(secret)? {
            return Ok(token);
        }
        let folder = self.create()?;
        let mut random = [0; 32];
        getrandom::fill(&mut random)
            .map_err(|error| Problem::new(format_args!("cannot make a token: {error}")))?;
        let token = hex::encode(random);
        let path = folder.join(secret.file);
        // Only its owner can read a temporary file, and renaming it leaves no half-written token.
        let write = || -> std::io::Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            writeln!(file, "{token}")?;
            file.as_file().sync_all()?;
            Ok(file.persist_noclobber(&path).map(drop)?)
        };
        // Replicas that start together may share the folder, and the first to make the token wins.
        write()
            .map(|()| token)
            .or_else(|error| self.find(secret)?.ok_or_else(|| Problem::in_file(&path, error)))
    }

    /// A key for cryptography, made and kept if there is none.
    pub fn key(&self, secret: &Secret) -> Result<String, Problem> {
        const LEAST: usize = 32;
        let key = self.token(secret)?;
        if key.len() < LEAST {
            return Err(Problem::new(format_args!(
                "{} is shorter than {LEAST} characters",
                self.describe(secret)
            ))
            .help("`openssl rand -hex 32` makes a good one"));
        }
        Ok(key)
    }

    /// Finds the token anew for each connection, since a server on the same state folder may have yet to make it.
    /// If `file` is given, its last token is used instead.
    pub fn token_source(
        &self,
        secret: &'static Secret,
        file: Option<PathBuf>,
    ) -> Result<TokenSource, Problem> {
        let state = self.clone();
        let find =
            move || file.as_ref().map_or_else(|| state.find(secret), |file| Ok(tokens_in(file)?.pop()));
        find()?;
        let missing = || std::io::Error::other(format!("{} is not set", secret.variable));
        Ok(Box::new(move || {
            find().map_err(|problem| std::io::Error::other(problem.one_line()))?.ok_or_else(missing)
        }))
    }

    /// Where the token comes from, for the operator.
    pub fn describe(&self, secret: &Secret) -> String {
        match std::env::var_os(secret.variable) {
            Some(_) => format!("${}", secret.variable),
            None => self.0.join(secret.file).display().to_string(),
        }
    }

    /// Makes the folder if there is none, and returns it.
    pub fn create(&self) -> Result<&Path, Problem> {
        if !self.0.is_dir() {
            let mut builder = DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
            // Tokens and attributes must not follow the project into version control.
            let made = builder
                .recursive(true)
                .create(&self.0)
                .and_then(|()| std::fs::write(self.0.join(".gitignore"), "*\n"));
            made.map_err(|error| {
                Problem::in_file(&self.0, error).help("choose a folder that can be written with --state")
            })?;
        }
        Ok(&self.0)
    }
}
