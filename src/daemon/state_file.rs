//! Keeps phones' registrations across a restart.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;

use crate::sip::registrar::SavedBinding;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    registrations: Vec<SavedBinding>,
}

#[derive(Default)]
pub struct StateFile {
    path: Option<PathBuf>,
    unwritten: Option<Contents>,
    /// Hands the contents back if it fails.
    writing: Option<JoinHandle<Result<(), (Contents, io::Error)>>>,
    is_failing: bool,
}

impl StateFile {
    /// A file that cannot be read is set aside, not overwritten. Phones register again within the hour.
    pub fn open(path: Option<PathBuf>) -> (Self, Vec<SavedBinding>) {
        let saved = path.as_deref().map(|path| {
            read(path).unwrap_or_else(|cause| {
                let aside = path.with_added_extension("unreadable");
                let kept = fs::rename(path, &aside)
                    .map_or(String::new(), |()| format!("; it is kept as {}", aside.display()));
                log::warn!(
                    "starting with no registrations, as {} cannot be read: {cause}{kept}",
                    path.display()
                );
                Vec::new()
            })
        });
        (Self { path, ..Self::default() }, saved.unwrap_or_default())
    }

    pub fn is_kept(&self) -> bool {
        self.path.is_some()
    }

    /// Starts a write if there is anything new and the last is done. It does not wait for the disk.
    pub async fn tend(&mut self, changed: Option<Vec<SavedBinding>>) {
        if let Some(registrations) = changed {
            self.unwritten = Some(Contents { version: VERSION, registrations });
        }
        if self.writing.as_ref().is_some_and(JoinHandle::is_finished) {
            self.wait().await;
        }
        if let (Some(path), None) = (self.path.clone(), &self.writing)
            && let Some(contents) = self.unwritten.take()
        {
            self.writing = Some(tokio::task::spawn_blocking(move || {
                write(&path, &contents).map_err(|error| (contents, error))
            }));
        }
    }

    pub async fn wait(&mut self) {
        let Some(writing) = self.writing.take() else { return };
        match writing.await {
            Ok(Err((contents, error))) => {
                if !std::mem::replace(&mut self.is_failing, true) {
                    log::warn!(
                        "cannot write service.state_file: {error}; registrations will not outlive a restart until it works again"
                    );
                }
                self.unwritten.get_or_insert(contents);
            }
            _ if std::mem::take(&mut self.is_failing) => log::info!("service.state_file is written again"),
            _ => {}
        }
    }
}

fn read(path: &Path) -> io::Result<Vec<SavedBinding>> {
    let value: serde_json::Value = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        bytes => serde_json::from_slice(&bytes?)?,
    };
    if value["version"] != VERSION {
        return Err(io::Error::other(format!(
            "its version is {}, and this release knows {VERSION}",
            value["version"]
        )));
    }
    Ok(Contents::deserialize(value)?.registrations)
}

/// A crash at any point leaves either the old file or the new one.
fn write(path: &Path, contents: &Contents) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let mut file = OpenOptions::new().create(true).write(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(&serde_json::to_vec(contents)?)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}
