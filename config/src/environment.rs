//! The environment variables that bear on configuration, and the folders that they name.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

pub(crate) const USUAL_FOLDER: &str = "/etc/ringroad";
const FOLDER_VARIABLE: &str = "PROXY_CONFIG_CONFIG_DIR";
/// Where Traffic Server keeps its configuration, beneath its root.
const LAYOUT: &str = "etc/trafficserver";

/// A set of environment variables: those of the process, or any collected from pairs.
#[derive(Clone, Debug, Default)]
pub struct Environment(BTreeMap<String, OsString>);

/// The configuration folder: `flag`, else `PROXY_CONFIG_CONFIG_DIR`, else `etc/trafficserver` beneath `TS_ROOT`,
/// else `/etc/ringroad`.
pub fn find_folder(flag: Option<&Path>, env: &Environment) -> PathBuf {
    match (flag, env.get(FOLDER_VARIABLE), env.get("TS_ROOT").map(Path::new)) {
        (Some(flag), ..) => flag.into(),
        (None, Some(folder), root) => root.map_or_else(|| folder.into(), |root| root.join(folder)),
        (None, None, Some(root)) => root.join(LAYOUT),
        (None, None, None) => USUAL_FOLDER.into(),
    }
}

impl Environment {
    pub fn from_process() -> Environment {
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value))).collect()
    }

    /// A variable that is set and not empty.
    pub(crate) fn get(&self, name: &str) -> Option<&OsStr> {
        self.0.get(name).map(OsString::as_os_str).filter(|value| !value.is_empty())
    }

    /// The same, with one variable set.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.0.insert(name.into(), value.into());
        self
    }

    /// Where this user's proxies keep their witnesses and control sockets.
    pub(crate) fn user_state_folder(&self) -> Option<PathBuf> {
        let absolute = |name| self.get(name).map(PathBuf::from).filter(|path| path.is_absolute());
        Some(absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?.join("ringroad"))
    }

    /// The variables that look as if they set a record.
    pub(crate) fn record_variables(&self) -> impl Iterator<Item = (&str, &OsStr)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_os_str())).filter(|(name, _)| {
            *name != FOLDER_VARIABLE && ["PROXY_CONFIG_", "PROXY_LOCAL_"].iter().any(|prefix| name.starts_with(prefix))
        })
    }

    /// What relative storage and state paths start from: `TS_ROOT`, else the root that a folder laid out like
    /// Traffic Server's implies, else the folder itself.
    pub(crate) fn root<'a>(&'a self, folder: &'a Path) -> &'a Path {
        let implied = folder.ancestors().nth(2).filter(|_| folder.ends_with(LAYOUT));
        self.get("TS_ROOT").map(Path::new).or(implied).unwrap_or(folder)
    }
}

impl<K: Into<String>, V: Into<OsString>> FromIterator<(K, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Environment(pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

/// Where a path in a record leads: from the configuration `folder`, or else from `root`. One that begins with
/// `etc/trafficserver` also means that folder, wherever it has been put.
pub(crate) fn locate(folder: &Path, root: &Path, name: &str) -> PathBuf {
    let moved = Path::new(name).strip_prefix("etc/trafficserver").ok().map(|rest| folder.join(rest));
    let mut places = [folder.join(name), root.join(name)].into_iter().chain(moved);
    places.find(|path| path.exists()).unwrap_or_else(|| root.join(name))
}
