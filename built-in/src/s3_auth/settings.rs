//! The options and the files of `s3_auth.so`. No message quotes a value, since it may be a secret.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ringroad_config::plugins::{decode_text, read_file};
use ringroad_plugins::{Result, Setup};

use crate::options::scan;
use crate::syntax::{lines, read_settings, without_comment};

const OPTIONS: [&str; 9] = [
    "--access_key =",
    "--secret_key =",
    "--session_token =",
    "--config =",
    "--virtual_host",
    "--version =",
    "--v4-include-headers =",
    "--v4-exclude-headers =",
    "--v4-region-map =",
];

#[derive(Clone, Default)]
pub struct Settings {
    pub version: Version,
    pub access_key: String,
    pub secret_key: String,
    pub session_token: Option<String>,
    /// Whether the first label of `Host` is the bucket, for version 2.
    pub is_virtual_host: bool,
    /// In lower case. If there are none, every header that is not excluded is signed.
    pub included: Vec<String>,
    pub excluded: Vec<String>,
    /// By host. The empty host stands for all others.
    pub regions: BTreeMap<String, String>,
    pub expires: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Version {
    #[default]
    Aws2,
    Aws4,
    /// A bearer token for Google Cloud Storage.
    Gcp1,
}

/// Where settings came from, so that they can be read again.
pub struct Source {
    file: Option<PathBuf>,
    /// What the options say. The file overrules it.
    given: Vec<(&'static str, String)>,
    regions: BTreeMap<String, String>,
}

impl Source {
    pub fn read(setup: &mut Setup<'_>) -> Result<(Self, Settings)> {
        let (mut source, mut text) = (Self { file: None, given: Vec::new(), regions: BTreeMap::new() }, String::new());
        for (name, value) in scan(setup, &OPTIONS) {
            let Ok(value) = value.map_err(|error| setup.warn(format_args!("{name} is ignored: {error}"))) else {
                continue;
            };
            match name.trim_start_matches('-') {
                "config" => {
                    (source.file, text) = (Some(setup.path(value)), read_settings(setup, value)?);
                    let is_known =
                        |line: &str| pair(line).is_some_and(|(name, it)| Settings::default().set(name, it).is_ok());
                    for (number, _) in lines(&text).filter(|(_, line)| !is_known(line)) {
                        setup.warn_at(value, number, "this line is no known setting, and is ignored");
                    }
                }
                "" => setup.warn("an argument that is no option is ignored"),
                name => source.given.push((name, value.into())),
            }
        }
        let map =
            source.pairs(&text).filter(|(name, _)| *name == "v4-region-map").last().map(|(_, file)| file.to_owned());
        if let Some(file) = map {
            let text = read_settings(setup, &file);
            let text = text.map_err(|error| setup.warn(format_args!("there is no map of regions: {error}")));
            let text = text.unwrap_or_default();
            let entries = lines(&text).filter_map(|(_, line)| line.split('#').next()?.rsplit_once(':'));
            source.regions =
                entries.map(|(host, region)| (host.trim().to_ascii_lowercase(), region.trim().into())).collect();
        }
        let settings = source.settings(&text)?;
        Ok((source, settings))
    }

    pub fn read_again(&self) -> Result<Settings> {
        self.settings(&decode_text(&read_file(self.file.as_ref().ok_or("there is no file")?)?)?)
    }

    fn pairs<'a>(&'a self, text: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.given.iter().map(|(name, value)| (*name, &**value)).chain(lines(text).filter_map(|(_, line)| pair(line)))
    }

    fn settings(&self, text: &str) -> Result<Settings> {
        let mut settings = Settings { regions: self.regions.clone(), ..Settings::default() };
        for (name, value) in self.pairs(text) {
            settings.set(name, value).or_else(|error| if name == "version" { Err(error) } else { Ok(()) })?;
        }
        match settings.version {
            Version::Gcp1 if settings.session_token.is_none() => Err("version gcpv1 needs a session_token".into()),
            Version::Aws2 | Version::Aws4 if settings.access_key.is_empty() || settings.secret_key.is_empty() => {
                Err("expected an access_key and a secret_key".into())
            }
            _ => Ok(settings),
        }
    }
}

impl Settings {
    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let list = || value.split(',').map(|name| name.trim().to_ascii_lowercase()).filter(|name| !name.is_empty());
        match (name, without_comment(value)) {
            ("access_key", _) => self.access_key = value.into(),
            ("secret_key", _) => self.secret_key = value.into(),
            ("session_token", _) => self.session_token = Some(value.into()).filter(|_| !value.is_empty()),
            ("virtual_host", _) => self.is_virtual_host = true,
            ("version", "2" | "awsv2") => self.version = Version::Aws2,
            ("version", "4" | "awsv4") => self.version = Version::Aws4,
            ("version", "gcpv1") => self.version = Version::Gcp1,
            ("version", _) => return Err("the version must be 2, 4, awsv2, awsv4 or gcpv1".into()),
            ("v4-include-headers", _) => self.included.extend(list()),
            ("v4-exclude-headers", _) => self.excluded.extend(list()),
            ("expiration", _) => self.expires = true,
            ("v4-region-map", _) => {}
            _ => return Err("there is no such setting".into()),
        }
        Ok(())
    }

    /// By the map, or else by Amazon's own name for the host.
    pub fn region_of<'a>(&'a self, host: &'a str) -> &'a str {
        let mut domains = [host].into_iter().chain(host.match_indices('.').map(|(dot, _)| &host[dot + 1..]));
        let mapped = domains.find_map(|domain| self.regions.get(domain)).or(self.regions.get(""));
        let in_name = || {
            let last = host.trim_end_matches(".cn").strip_suffix(".amazonaws.com")?.rsplit('.').next()?;
            Some(last.trim_start_matches("s3-website-").trim_start_matches("s3-"))
                .filter(|it| it.matches('-').count() >= 2)
        };
        mapped.map(String::as_str).or_else(in_name).unwrap_or("us-east-1")
    }
}

fn pair(line: &str) -> Option<(&str, &str)> {
    line.split_once('=')
        .map(|(name, value)| (name.trim(), value.trim()))
        .or((line == "virtual_host").then_some((line, "")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_region_is_in_amazons_own_names() {
        let hosts =
            ["b.s3.eu-west-2.amazonaws.com", "s3-us-west-1.amazonaws.com", "s3-external-1.amazonaws.com", "minio"];

        assert_eq!(
            hosts.map(|it| Settings::default().region_of(it).to_owned()),
            ["eu-west-2", "us-west-1", "us-east-1", "us-east-1"]
        );
    }
}
