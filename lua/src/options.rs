//! The plugin's arguments: its options, the script's name, and what is left for the script.

use std::time::Duration;

use ringroad_plugins::Result;

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub limits: Limits,
    /// The script's text, if it has no file.
    pub inline: Option<String>,
    /// The script's file, and then its own arguments.
    pub arguments: Vec<String>,
    pub announces_reload: bool,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Limits {
    /// How long a script may run without waiting.
    pub time: Duration,
    pub memory_bytes: usize,
    /// Compiled loops are out of the watchdog's sight.
    pub compiles: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self { time: Duration::from_secs(1), memory_bytes: 256 << 20, compiles: false }
    }
}

impl Options {
    /// As with `getopt_long`, options may come anywhere before a `--`.
    pub fn parse(words: &[String]) -> Result<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            let (name, attached) = word.split_once('=').map_or((&**word, None), |(name, value)| (name, Some(value)));
            let mut value =
                || attached.or_else(|| words.next().map(|word| &**word)).ok_or(format!("{name} needs a value"));
            let mut number = |least: u32, most: u32| -> Result<u32> {
                let text = value()?;
                let number = text.parse().ok().filter(|number| (least..=most).contains(number));
                Ok(number.ok_or_else(|| format!("{name} must be from {least} to {most}, not {text:?}"))?)
            };
            match name {
                "--" => options.arguments.extend(words.by_ref().cloned()),
                "--states" if number(1, 65536)? == 1 => options.warn("--states=1: each core has a state of its own"),
                "--states" => {}
                // A state is freed whole, so there is no garbage to collect after a reload.
                "--ljgc" => _ = number(0, 1)?,
                "--jit" => options.limits.compiles = number(0, 1)? == 1,
                "--time-limit" => options.limits.time = Duration::from_millis(number(1, 3_600_000)?.into()),
                "--memory-limit" => options.limits.memory_bytes = (number(2, 65536)? as usize) << 20,
                "--enable-reload" => options.announces_reload = true,
                "--inline" => options.inline = Some(value()?.into()),
                _ if word.len() > 1 && word.starts_with('-') => {
                    options.warn(&format!("{word:?} is not an option; to give it to the script, put -- before it"));
                }
                _ => options.arguments.push(word.clone()),
            }
        }
        if options.limits.compiles {
            options.warn("with --jit=1, a loop that never ends may not be stopped");
        }
        match (&options.inline, options.arguments.first()) {
            (None, None) => Err("it needs a script: a file's name, or --inline".into()),
            (Some(_), Some(file)) => Err(format!("it has two scripts: --inline and {file:?}").into()),
            _ => Ok(options),
        }
    }

    fn warn(&mut self, cause: &str) {
        self.warnings.push(cause.into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options, String> {
        Options::parse(&line.split_whitespace().map(String::from).collect::<Vec<_>>()).map_err(|it| it.to_string())
    }

    #[test]
    fn options_come_anywhere_before_two_dashes() {
        let options = parse("--states 64 a.lua x=1 --time-limit=50 -v -- --jit=1 -v").unwrap();

        assert_eq!(options.arguments, ["a.lua", "x=1", "--jit=1", "-v"]);
        assert_eq!(options.limits, Limits { time: Duration::from_millis(50), ..Limits::default() });
        assert_eq!(options.warnings, ["\"-v\" is not an option; to give it to the script, put -- before it"]);
    }

    #[test]
    fn a_mistake_is_named() {
        assert_eq!(parse("--states=0 a.lua").unwrap_err(), "--states must be from 1 to 65536, not \"0\"");
        assert_eq!(parse("a.lua --jit").unwrap_err(), "--jit needs a value");
        assert_eq!(parse("--states=2").unwrap_err(), "it needs a script: a file's name, or --inline");
    }

    #[test]
    fn any_words_give_one_script_or_an_error() {
        let words = ["--", "-", "=", "--states", "--jit=", "--inline", "--memory-limit", "1", "99999999999", "a.lua"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let line: Vec<_> = (0..random.usize(..6)).map(|_| words[random.usize(..words.len())]).collect();
            if let Ok(options) = parse(&line.join(" ")) {
                assert_eq!(options.inline.is_some(), options.arguments.is_empty(), "{line:?}");
            }
        }
    }
}
