//! Finding the running proxy, and calling it.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use clap::Args;
use ringroad_config::{Environment, OneOrigin, Recipe};
use serde_json::Value as Json;

use crate::settings::Folder;

#[derive(Args)]
pub struct Link {
    #[command(flatten)]
    folder: Folder,
    /// The control socket [default: that of this configuration, or else of `run --origin` or `demo`]
    #[arg(long, value_name = "PATH", global = true)]
    socket: Option<PathBuf>,
}

#[derive(Debug)]
pub struct Failure {
    pub cause: String,
    /// The JSON-RPC error, if the server has answered.
    pub error: Json,
}

impl<T: Into<String>> From<T> for Failure {
    fn from(cause: T) -> Self {
        Self { cause: cause.into(), error: Json::Null }
    }
}

impl Link {
    /// Gives the method's result.
    pub fn call(&self, method: &str, params: &Json) -> Result<Json, Failure> {
        let mut tried = Vec::new();
        for path in self.paths() {
            match ringroad_server::call(&path, method, params) {
                Ok(response) => return open(response),
                Err(error) if is_absent(error.kind()) => tried.push(format!("  {}: {error}", path.display())),
                Err(error) => return Err(format!("{}: {error}", path.display()).into()),
            }
        }
        match &self.without_folder()[..] {
            [] => {}
            [only] => return open(ringroad_server::call(only, method, params).map_err(|error| error.to_string())?),
            several => {
                let choices = several.iter().map(|path| format!("\n  --socket {}", path.display()));
                return Err(
                    format!("several proxies are running; choose one with{}", String::from_iter(choices)).into()
                );
            }
        }
        let hint = if self.socket.is_some() { "" } else { "\nIf it runs from another folder, give --config-dir." };
        Err(format!("no server is running; it was looked for at\n{}{hint}", tried.join("\n")).into())
    }

    /// The user's running proxies that have no folder, unless another was asked for.
    fn without_folder(&self) -> Vec<PathBuf> {
        let is_wanted = self.socket.is_none() && self.folder.is_usual();
        let mut paths = OneOrigin::socket_paths(&Environment::from_process());
        paths.retain(|path| is_wanted && !UnixStream::connect(path).is_err_and(|error| is_absent(error.kind())));
        paths.sort();
        paths
    }

    fn paths(&self) -> Vec<PathBuf> {
        let by_folder =
            || Recipe::for_folder(&self.folder.path_or_theirs(), &Environment::from_process()).socket_paths();
        self.socket.clone().map_or_else(by_folder, |socket| vec![socket])
    }
}

fn is_absent(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(kind, NotFound | ConnectionRefused | NotADirectory | PermissionDenied)
}

fn open(mut response: Json) -> Result<Json, Failure> {
    let error = response["error"].take();
    if error.is_null() {
        return Ok(response["result"].take());
    }
    let cause = error["data"][0]["message"].as_str().or(error["message"].as_str()).unwrap_or("it has failed").into();
    Err(Failure { cause, error })
}
