//! `regex_remap.so`: new URLs, redirects and statuses by regular expression.

use std::time::Duration;

use super::conf_remap;
use super::options::leading_number;
use super::spelling::{other_spellings, with_escapes};
use super::syntax::{
    check_characters, lines, path_and_parameters, pattern, read_settings, warn_of_argument, without_comment,
};
use ringroad_plugins::{
    Flow, Groups, Hook, Hooks, Overrides, Pattern, Plugin, Result, Setup, Timeout, Transaction, Url,
};

const TIMEOUTS: [(&str, Timeout); 4] = [
    ("@active_timeout", Timeout::Active),
    ("@no_activity_timeout", Timeout::NoActivity),
    ("@connect_timeout", Timeout::Connect),
    ("@dns_timeout", Timeout::Dns),
];

#[derive(Default)]
pub struct RegexRemap {
    rules: Vec<Rule>,
    /// Whether the URL is the client's, and not the remap rule's result.
    is_pristine: bool,
    /// What is matched besides the path.
    with_method: bool,
    with_host: bool,
    with_parameters: bool,
    with_query: bool,
}

struct Rule {
    pattern: Pattern,
    target: String,
    status: Option<u16>,
    lowers_case: bool,
    timeouts: Vec<(Timeout, Duration)>,
    overrides: Overrides,
    /// The name of the strategy that replaces the remap rule's. An empty one stands for none.
    strategy: Option<String>,
}

impl RegexRemap {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let [file, options @ ..] = setup.arguments() else { return Err("expected the name of a file".into()) };
        let mut plugin = Self { with_query: true, ..Self::default() };
        for option in options {
            let (name, is_on) = option.strip_prefix("no-").map_or((&**option, true), |name| (name, false));
            match name {
                "pristine" => plugin.is_pristine = is_on,
                "method" => plugin.with_method = is_on,
                "host" => plugin.with_host = is_on,
                "matrix-parameters" => plugin.with_parameters = is_on,
                "query-string" => plugin.with_query = is_on,
                "profile" if is_on => setup.warn("profile is not implemented"),
                "profile" => {}
                _ => warn_of_argument(setup, option),
            }
        }
        let (text, mut catch_all) = (read_settings(setup, file)?, None);
        for (number, line) in lines(&text) {
            if !line.contains(char::is_whitespace) && !line.contains("@status") {
                setup.warn_at(file, number, "this line is ignored: expected a regular expression and a URL");
                continue;
            }
            let rule = Rule::parse(line, &mut |why| setup.warn_at(file, number, why));
            let rule = rule.and_then(|rule| plugin.check_refusal(&rule, catch_all).map(|()| rule));
            let Ok(rule) = rule.map_err(|error| setup.fail(error.at(file, number))) else { continue };
            catch_all = catch_all.or((!rule.refuses() && rule.matches_every_path()).then_some(number));
            plugin.rules.push(rule);
        }
        if lines(&text).next().is_none() {
            setup.warn(format_args!("{file} has no rules"));
        }
        Ok(plugin)
    }

    /// A rule that refuses requests must be able to match. `catch_all` is an earlier line that lets all of them pass.
    fn check_refusal(&self, rule: &Rule, catch_all: Option<usize>) -> Result<()> {
        let text = rule.pattern.as_str().trim_start_matches("(?i)");
        let start = text.strip_prefix('^').filter(|_| !self.with_method && !text.contains('|'));
        match catch_all {
            _ if !rule.refuses() => Ok(()),
            Some(line) => Err(format!("this rule never applies: line {line} matches every path; move it above").into()),
            None if text.starts_with(['"', '\'']) => Err("quotes would be read as part of the pattern".into()),
            None if start.is_some_and(|start| start.starts_with(char::is_alphanumeric)) => {
                Err("this pattern never matches: what it is matched against begins with a slash".into())
            }
            None => Ok(()),
        }
    }

    /// What is matched, and where the path begins in it.
    fn subject(&self, transaction: &Transaction, url: &Url) -> (Vec<u8>, usize) {
        let (request, (path, parameters), query) =
            (transaction.request(), path_and_parameters(url), url.query().unwrap_or_default());
        let parts: [(bool, &[u8], &[u8]); 5] = [
            (self.with_method, b"", request.method().as_bytes()),
            (self.with_host, b"//", url.host().as_bytes()),
            (true, b"/", path),
            (self.with_parameters && !parameters.is_empty(), b";", parameters),
            (self.with_query && !query.is_empty(), b"?", query),
        ];
        let text = |count| parts[..count].iter().filter(|it| it.0).flat_map(|(_, mark, part)| mark.iter().chain(*part));
        (text(parts.len()).copied().collect(), text(2).count())
    }
}

impl Rule {
    fn parse(line: &str, warn: &mut dyn FnMut(String)) -> Result<Self> {
        let words: Vec<_> = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let [text, target, options @ ..] = &words[..] else {
            return Err("expected a regular expression and a URL".into());
        };
        if target.starts_with('@') || target.contains("@status") || target.starts_with("status=") {
            return Err("expected a URL, and then a space before each option".into());
        }
        // A comment may follow an option without a space.
        let options = options.join(" ");
        let options: Vec<_> = options.split('#').next().unwrap_or_default().split_whitespace().collect();
        let is_caseless = options.iter().any(|option| option.starts_with("@caseless"));
        let text = if is_caseless { format!("(?i){text}") } else { text.to_string() };
        let pattern =
            pattern(&text).and_then(|own| if text.is_ascii() { Ok(own) } else { pattern(&with_escapes(&text)) })?;
        if let Some(group) = (pattern.group_count()..10).find(|group| target.contains(&format!("${group}"))) {
            return Err(format!("the regular expression has no group for ${group}").into());
        }
        let (target, timeouts, overrides) = (target.to_string(), Vec::new(), Overrides::default());
        let mut rule = Self { pattern, target, status: None, lowers_case: false, timeouts, overrides, strategy: None };
        options.into_iter().try_for_each(|option| rule.set(option, warn))?;
        match check_characters(without_comment(line)) {
            Err(error) if rule.refuses() => return Err(error),
            Err(error) => warn(error.to_string()),
            Ok(()) => {}
        }
        Ok(rule)
    }

    fn set(&mut self, option: &str, warn: &mut dyn FnMut(String)) -> Result<()> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match (name, TIMEOUTS.iter().find(|(own, _)| *own == name)) {
            (_, Some((_, kind))) => match leading_number(value, 0..=u32::MAX, &mut *warn) {
                Ok(millis) => self.timeouts.push((*kind, Duration::from_millis(millis.into()))),
                Err(error) => warn(format!("{name} is ignored: {error}")),
            },
            ("@caseless", _) => {}
            ("@lowercase_substitutions", _) => self.lowers_case = true,
            ("@strategy", _) => self.strategy = Some(if value == "null" { "" } else { value }.into()),
            ("@status", _) if self.refuses() => return Err("a rule that refuses takes one @status".into()),
            ("@status", _) if value == "0" => self.status = None,
            ("@status", _) => self.status = Some(leading_number(value, 200..=999, warn)?),
            _ if name.starts_with("@proxy.") => {
                conf_remap::add(&mut self.overrides, &name[1..], value)?.into_iter().for_each(warn)
            }
            // A refusal that is misspelt would let requests through.
            _ if strsim::levenshtein(&name.to_ascii_lowercase(), "@status") <= 2 || name.parse::<u16>().is_ok() => {
                return Err(format!("unknown option {option:?}; did you mean @status=?").into());
            }
            _ => warn(format!("the option {option:?} is unknown, and ignored")),
        }
        Ok(())
    }

    fn refuses(&self) -> bool {
        self.status.is_some_and(|status| status >= 400)
    }

    /// Judged by samples, of which the last has every printable character.
    fn matches_every_path(&self) -> bool {
        let every_character: Vec<u8> = [b'/'].into_iter().chain(b'!'..=b'~').collect();
        [&b"/"[..], b"/a", b"/Z/9.x?q=1", &every_character].iter().all(|path| self.pattern.is_match(path))
    }

    fn substitute(&self, transaction: &Transaction, url: &Url, groups: &Groups) -> Vec<u8> {
        let (mut text, mut rest) = (Vec::new(), self.target.as_bytes());
        while let [first, later @ ..] = rest {
            let value: Option<Vec<u8>> = match (first, later.first()) {
                (b'$', Some(digit @ b'0'..=b'9')) => {
                    Some(groups.get(usize::from(digit - b'0')).unwrap_or_default().into())
                }
                (b'$', Some(b'h')) => Some(url.host().into()),
                (b'$', Some(b'f')) => transaction.rule().map(|rule| rule.from.host().into()),
                (b'$', Some(b't')) => transaction.rule().map(|rule| rule.to.host().into()),
                (b'$', Some(b'p')) => Some(url.port().to_string().into()),
                (b'$', Some(b's')) => Some(url.scheme().as_str().into()),
                (b'$', Some(b'P')) => Some(path_and_parameters(url).0.into()),
                (b'$', Some(b'l')) => Some(path_and_parameters(url).0.to_ascii_lowercase()),
                (b'$', Some(b'm')) => Some(path_and_parameters(url).1.into()),
                (b'$', Some(b'q')) => Some(url.query().unwrap_or_default().into()),
                (b'$', Some(b'i')) => Some(transaction.client().ip().to_string().into()),
                _ => None,
            };
            rest = &later[usize::from(value.is_some())..];
            match value {
                Some(value) if self.lowers_case => text.extend(value.to_ascii_lowercase()),
                Some(value) => text.extend(value),
                None => text.push(*first),
            }
        }
        text
    }
}

impl Plugin for RegexRemap {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let url = if self.is_pristine { transaction.pristine_url() } else { transaction.request().url.clone() };
        let (subject, start) = self.subject(transaction, &url);
        let others = other_spellings(&subject, start);
        let tries = self.rules.iter().flat_map(|rule| {
            [&subject].into_iter().chain(others.iter().filter(|_| rule.refuses())).map(move |it| (rule, it))
        });
        let mut matches = tries.filter_map(|(rule, text)| Some((rule, rule.pattern.groups(text).transpose()?)));
        let found = matches.next().map(|(rule, groups)| groups.map(|groups| (rule, groups))).transpose()?;
        let Some((rule, groups)) = found else { return Ok(Flow::Continue) };
        rule.overrides.apply(transaction)?;
        rule.timeouts.iter().for_each(|&(timeout, limit)| transaction.set_timeout(timeout, limit));
        if let Some(name) = rule.strategy.as_deref() {
            let chosen = transaction.set_strategy(Some(name).filter(|name| !name.is_empty()));
            chosen.unwrap_or_else(|why| tracing::warn!(throttled = true, "regex_remap.so keeps the strategy: {why}"));
        }
        let target = rule.substitute(transaction, &url, &groups);
        match rule.status {
            Some(status @ (301 | 302 | 307 | 308)) => transaction.redirect(status, target),
            Some(status) => transaction.set_status(status),
            None => {
                let mut url = Url::parse(target)?;
                // Rules such as `^(.*)$ http://origin/$1` count on this.
                if url.path().starts_with(b"//") {
                    let path = url.path_and_query();
                    url.set_path_and_query(Vec::from_iter(path.iter().copied().skip_while(|&byte| byte == b'/')));
                }
                transaction.request_mut().url = url;
            }
        }
        Ok(Flow::Continue)
    }
}
