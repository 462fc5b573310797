//! Reads the admin's tokens, `[writers]` and their token files again when they change.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use attrium_model::Problem;
use attrium_sources::Credentials;
use attrium_system::sync::lock;
use attrium_system::watch::Watch;
use attrium_transport::Token;

use super::reloader::{Reloadable, Reloader};
use crate::config::root::Config;
use crate::project::Project;
use crate::state::{ADMIN_TOKEN, uncommented_tokens_in};
use crate::token_files;
use crate::warnings;

struct CredentialReloader {
    folder: PathBuf,
    credentials: Credentials,
    /// The file of the admin's tokens, unless the environment gives the one token.
    admin_file: Option<PathBuf>,
    admin_reader: token_files::Reader,
    /// The last good settings.
    config: Config,
    /// The files that the watch looks at.
    watched: Arc<Mutex<BTreeSet<PathBuf>>>,
}

/// Reads the credentials, and follows their files from now on. If there is no admin token, one is made.
pub fn start(project: &Project, reloader: &Reloader) -> Result<Credentials, Problem> {
    let admin_file = project.admin_token_file();
    let is_named = project.config.server.admin_token_file.is_some();
    let first = match admin_file.as_ref().filter(|_| is_named) {
        Some(file) => uncommented_tokens_in(file)?.pop().unwrap_or_default(),
        None => project.state.token(&ADMIN_TOKEN)?,
    };
    let credentials = Credentials::new(Token::new("admin token", &first));
    let part = CredentialReloader {
        folder: project.folder.clone(),
        credentials: credentials.clone(),
        admin_file,
        admin_reader: if is_named { uncommented_tokens_in } else { token_files::admin_tokens_in },
        config: project.config.clone(),
        watched: Arc::default(),
    };
    part.update_watched();
    let watched = part.watched.clone();
    let watch = Watch::new(move || lock(&watched).iter().cloned().collect());
    part.put_in_force();
    reloader.follow("credentials", watch, part)?;
    Ok(credentials)
}

impl CredentialReloader {
    fn update_watched(&self) {
        let writers = self.config.writers.values().map(|writer| self.folder.join(&writer.token_file));
        *lock(&self.watched) =
            writers.chain(self.admin_file.clone()).chain([Config::path(&self.folder)]).collect();
    }

    fn put_in_force(&self) {
        if let Some(file) = &self.admin_file {
            let tokens = (self.admin_reader)(file).unwrap_or_else(|problem| {
                warnings::log([&problem.help("until it is mended, no admin token is valid").warning()]);
                Vec::new()
            });
            warnings::log(&token_files::comment_warning(file, &tokens));
            self.credentials.admin().rotate(&tokens);
        }
        let (writers, found) = token_files::writers(&self.folder, &self.config);
        warnings::log(&found);
        self.credentials.set_writers(writers);
    }
}

impl Reloadable for CredentialReloader {
    type Loaded = Result<Config, Problem>;

    fn load(&mut self) -> Self::Loaded {
        Config::read(&self.folder)
    }

    /// Faulty settings leave the last good writers in force, but with the tokens that their files hold now.
    fn apply(&mut self, loaded: Self::Loaded) {
        match loaded {
            Ok(config) => self.config = config,
            Err(_) if self.config.writers.is_empty() => {}
            Err(problem) => tracing::error!("the last good writers stay in force: {}", problem.one_line()),
        }
        self.update_watched();
        self.put_in_force();
        if !self.config.writers.is_empty() {
            tracing::info!("read the writers and their tokens again");
        }
    }
}
