//! The host of a `regex_` rule, and the host that it is turned into.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Capture, Class, Hir, HirKind, Look};

use crate::address::is_host_name;
use crate::pattern::{Case, Pattern, TooManySteps, translate};
use crate::problem::quoted;

use crate::url::check_host;

/// The characters that samples are made of, with those first that other rules are least likely to name.
const SAMPLE_CHARACTERS: &[u8] = b"qzxj79kvwybfghmpcdulnrstiaeo01234568-._";
const LONGEST_HOST_BYTES: usize = 255;

#[derive(Debug)]
pub(super) struct HostPattern {
    pattern: Pattern,
    /// The new host up to its first `$`.
    start: Box<str>,
    /// Each group to fill in, with the text that follows it.
    pieces: Vec<(usize, Box<str>)>,
    samples: Vec<String>,
}

impl HostPattern {
    pub fn new(pattern: &str, template: &str) -> Result<HostPattern, String> {
        let as_written = Pattern::with_case(pattern, Case::Ignored)?;
        let mut parser = ParserBuilder::new().unicode(false).utf8(false).case_insensitive(true).build();
        let tree = Some(translate(pattern)).filter(|it| it.is_plain).and_then(|it| parser.parse(&it.text).ok());
        let pattern = match &tree {
            // The tree has the case folded already.
            Some(tree) => Pattern::new(&anchor_alternatives(tree).to_string())?,
            None if pattern.starts_with('^') || pattern.ends_with('$') => as_written.clone(),
            None => Pattern::with_case(&format!("^(?:{pattern})$"), Case::Ignored)?,
        };
        if pattern.group_count() != as_written.group_count() {
            return Err(format!("{} has a group that can never match", quoted(as_written.as_str())));
        }
        let piece = |text: &str| match text.split_at_checked(1).map(|(digit, rest)| (digit.parse(), rest)) {
            Some((Ok(group), rest)) if group < pattern.group_count() => Ok((group, rest.into())),
            _ => Err(format!("each $ in {} must be followed by the number of one of the groups", quoted(template))),
        };
        let mut parts = template.split('$');
        let start = parts.next().unwrap_or_default().into();
        let pieces = parts.map(piece).collect::<Result<_, _>>()?;
        check_host(&template.replace('$', ""))?;
        let mut made = HostPattern { pattern, start, pieces, samples: Vec::new() };
        let samples = [Sample::Short, Sample::Long].map(|kind| {
            let mut host = Vec::new();
            tree.iter().for_each(|tree| kind.write(tree, &mut host));
            String::from_utf8_lossy(&host).to_ascii_lowercase()
        });
        made.samples = samples
            .into_iter()
            .filter(|host| !host.is_empty() && matches!(made.apply(host.as_bytes()), Ok(Some(_))))
            .collect();
        Ok(made)
    }

    /// Up to two hosts that it matches, which differ as far as it lets them.
    pub fn samples(&self) -> &[String] {
        &self.samples
    }

    /// The new host, if the pattern matches `host`. What a client sent can only ever become a host's name.
    pub fn apply(&self, host: &[u8]) -> Result<Option<Vec<u8>>, TooManySteps> {
        let Some(groups) = self.pattern.groups(host)? else { return Ok(None) };
        let mut made = self.start.as_bytes().to_vec();
        for (group, after) in &self.pieces {
            made.extend_from_slice(groups.get(*group).unwrap_or_default());
            made.extend_from_slice(after.as_bytes());
        }
        Ok((self.pieces.is_empty() || str::from_utf8(&made).is_ok_and(is_host_name)).then_some(made))
    }
}

/// Makes each alternative that has no anchor of its own match only a whole host. Otherwise `example\.com` would serve
/// `example.com.other.net`, and with `$0` in the new host send the proxy there.
fn anchor_alternatives(tree: &Hir) -> Hir {
    match tree.kind() {
        _ if !tree.properties().look_set().contains_anchor() => {
            Hir::concat(vec![Hir::look(Look::Start), tree.clone(), Hir::look(Look::End)])
        }
        HirKind::Alternation(branches) => Hir::alternation(branches.iter().map(anchor_alternatives).collect()),
        HirKind::Capture(group) => {
            Hir::capture(Capture { sub: Box::new(anchor_alternatives(&group.sub)), ..group.clone() })
        }
        _ => tree.clone(),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Sample {
    /// Takes the first of alternatives, and few repeats.
    Short,
    /// Takes the last of alternatives, and more repeats.
    Long,
}

impl Sample {
    fn write(self, tree: &Hir, host: &mut Vec<u8>) {
        match tree.kind() {
            _ if host.len() > LONGEST_HOST_BYTES => {}
            HirKind::Empty | HirKind::Look(_) => {}
            HirKind::Literal(literal) => host.extend_from_slice(&literal.0),
            HirKind::Class(class) => {
                let holds = |byte: &&u8| match class {
                    Class::Bytes(class) => class.iter().any(|range| (range.start()..=range.end()).contains(*byte)),
                    Class::Unicode(class) => {
                        class.iter().any(|it| (it.start()..=it.end()).contains(&char::from(**byte)))
                    }
                };
                host.extend(
                    SAMPLE_CHARACTERS.iter().filter(holds).take(if self == Self::Short { 1 } else { 5 }).last(),
                );
            }
            HirKind::Repetition(repetition) => {
                let most = repetition.max.unwrap_or(u32::MAX);
                let wanted = if self == Self::Long { 3 } else { u32::from(most > 1) };
                (0..wanted.clamp(repetition.min, most)).for_each(|_| self.write(&repetition.sub, host));
            }
            HirKind::Capture(group) => self.write(&group.sub, host),
            HirKind::Concat(parts) => parts.iter().for_each(|part| self.write(part, host)),
            HirKind::Alternation(branches) => {
                let branch = if self == Self::Short { branches.first() } else { branches.last() };
                branch.into_iter().for_each(|branch| self.write(branch, host));
            }
        }
    }
}
