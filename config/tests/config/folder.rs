//! A configuration folder for one test.

use std::fs;
use std::path::Path;

use ringroad_config::{Config, Environment, Problem, Severity};
use tempfile::TempDir;

pub struct Folder {
    home: TempDir,
    variables: Vec<(&'static str, String)>,
}

impl Folder {
    pub fn empty() -> Folder {
        Folder { home: TempDir::new().unwrap(), variables: Vec::new() }
    }

    /// A folder that loads without a problem, until `text` is written as `name`.
    pub fn with(name: &str, text: impl AsRef<[u8]>) -> Folder {
        Folder::empty()
            .and("remap.config", "map / http://origin.test/")
            .and("storage.config", "store 1G")
            .and(name, text)
    }

    pub fn and(self, name: &str, text: impl AsRef<[u8]>) -> Folder {
        fs::write(self.path().join(name), text).unwrap();
        self
    }

    pub fn variable(mut self, name: &'static str, value: &str) -> Folder {
        self.variables.push((name, value.into()));
        self
    }

    pub fn path(&self) -> &Path {
        self.home.path()
    }

    pub fn load(&self) -> (Option<Config>, Vec<Problem>) {
        let (config, problems) = Config::load(self.path(), &self.variables.iter().cloned().collect::<Environment>());
        assert_eq!(config.is_none(), problems.iter().any(Problem::is_error), "{problems:#?}");
        (config, problems)
    }

    /// The snapshot of a folder that has no problem at all.
    #[track_caller]
    pub fn clean(&self) -> Config {
        self.warns(&[])
    }

    /// The snapshot of a folder whose warnings start as `expected`.
    #[track_caller]
    pub fn warns(&self, expected: &[&str]) -> Config {
        let (config, problems) = self.load();
        assert_starts(&problems, Severity::Error, &[]);
        assert_starts(&problems, Severity::Warning, expected);
        config.unwrap()
    }

    /// The snapshot of a folder that has no error, and a warning in the file `name` that holds `cause`.
    #[track_caller]
    pub fn warns_of(&self, name: &str, cause: &str) -> Config {
        let (config, problems) = self.load();
        let is_expected = |text: String| text.starts_with(name) && text.contains(cause);
        assert!(config.is_some() && problems.iter().any(|it| is_expected(it.to_string())), "{cause}: {problems:#?}");
        config.unwrap()
    }

    #[track_caller]
    pub fn fails(&self, expected: &[&str]) {
        assert_starts(&self.load().1, Severity::Error, expected);
    }
}

#[track_caller]
pub fn assert_starts(problems: &[Problem], severity: Severity, expected: &[&str]) {
    let found: Vec<_> =
        problems.iter().filter(|problem| problem.severity == severity).map(Problem::to_string).collect();
    let agree =
        found.len() == expected.len() && found.iter().zip(expected).all(|(found, start)| found.starts_with(start));
    assert!(agree, "expected the {severity}s {expected:#?}, found {found:#?}");
}

/// Each line, alone in the file `name`, is an error with a cause that holds the text beside it.
#[track_caller]
pub fn assert_refused(name: &str, cases: &[(&str, &str)]) {
    for (line, cause) in cases {
        let (_, problems) = Folder::with(name, line).load();
        let is_expected = |text: String| text.starts_with(&format!("{name}:1: ")) && text.contains(cause);
        assert!(
            problems.iter().any(|problem| problem.is_error() && is_expected(problem.to_string())),
            "{line}: {problems:#?}"
        );
    }
}

/// Each line, alone in the file `name`, is no error, and gets a warning that holds the text beside it.
#[track_caller]
pub fn assert_warned(name: &str, cases: &[(&str, &str)]) {
    cases.iter().for_each(|(line, cause)| _ = Folder::with(name, line).warns_of(name, cause));
}
