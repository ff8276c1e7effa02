//! Reads the tags of a template (ESI Language Specification 1.0), as much of it as has arrived.

use memchr::memmem;

const DEEPEST_NESTING: usize = 16;

#[derive(Debug, PartialEq)]
pub enum Node {
    Text(Vec<u8>),
    Include {
        source: Vec<u8>,
        alternative: Option<Vec<u8>>,
        may_fail: bool,
    },
    /// Nodes in whose text variables are replaced.
    Vars(Vec<Node>),
    /// The first branch whose test holds is taken. One without a test always holds.
    Choose(Vec<(Option<Vec<u8>>, Vec<Node>)>),
    /// The second is taken if an include in the first fails.
    Try(Vec<Node>, Vec<Node>),
    Group(Vec<Node>),
}

#[derive(Debug, PartialEq)]
pub enum Stop {
    /// The element has not ended yet.
    NeedsMore,
    Malformed(&'static str),
}

/// A start tag.
struct Tag<'a> {
    name: &'a [u8],
    attributes: Vec<(&'a [u8], &'a [u8])>,
    /// Whether it ends with `/>`.
    is_empty: bool,
}

/// Takes the next node from `input`. Unless the template has ended, what may be the beginning of a tag is left.
pub fn next_node(input: &mut &[u8], has_ended: bool) -> Result<Node, Stop> {
    let begins_tag = |rest: &[u8]| {
        ["<esi:", "<!--esi"]
            .iter()
            .any(|it| rest.starts_with(it.as_bytes()) || !has_ended && it.as_bytes().starts_with(rest))
    };
    match memchr::memchr_iter(b'<', input).find(|&at| begins_tag(&input[at..])).unwrap_or(input.len()) {
        0 if input.len() < "<!--esi ".len() && !has_ended => Err(Stop::NeedsMore),
        0 => {
            let mut rest = *input;
            element(&mut rest, 0).inspect(|_| *input = rest)
        }
        len => Ok(Node::Text(take(input, len).into())),
    }
}

fn element(input: &mut &[u8], depth: usize) -> Result<Node, Stop> {
    if depth > DEEPEST_NESTING {
        return Err(Stop::Malformed("its tags nest too deep"));
    } else if input.starts_with(b"<!--esi") {
        if !input.get(7).ok_or(Stop::NeedsMore)?.is_ascii_whitespace() {
            return Ok(Node::Text(take(input, 7).into()));
        }
        let mut inside = &take_through(input, b"-->")?[8..];
        let nodes = nodes_until(&mut inside, None, depth);
        return nodes.map(Node::Group).map_err(|_| Stop::Malformed("a tag within <!--esi is not complete"));
    }
    let tag = start_tag(input)?;
    Ok(match tag.name {
        b"include" => {
            if !tag.is_empty && input.trim_ascii_start().starts_with(b"</esi:include>") {
                take_through(input, b">")?;
            }
            let source = tag.attribute("src").ok_or(Stop::Malformed("an include has no src"))?;
            let may_fail = tag.attribute("onerror").is_some_and(|it| it == b"continue");
            Node::Include { source, alternative: tag.attribute("alt"), may_fail }
        }
        b"comment" | b"remove" | b"vars" if tag.is_empty => Node::Group(Vec::new()),
        b"comment" => Node::Group(Vec::new()),
        b"remove" => take_through(input, b"</esi:remove>").map(|_| Node::Group(Vec::new()))?,
        b"vars" => Node::Vars(nodes_until(input, Some(b"vars"), depth)?),
        b"choose" => {
            let mut branches = branches(input, b"choose", depth)?;
            branches.sort_by_key(|(tag, _)| tag.name == b"otherwise");
            let branch = |(tag, nodes): (Tag<'_>, _)| match (tag.name, tag.attribute("test")) {
                (b"when", test @ Some(_)) | (b"otherwise", test @ None) => Ok((test, nodes)),
                _ => Err(Stop::Malformed("a choose may hold only when, with a test, and otherwise")),
            };
            Node::Choose(branches.into_iter().map(branch).collect::<Result<_, _>>()?)
        }
        b"try" => match <[_; 2]>::try_from(branches(input, b"try", depth)?) {
            Ok([(Tag { name: b"attempt", .. }, attempt), (Tag { name: b"except", .. }, except)]) => {
                Node::Try(attempt, except)
            }
            _ => return Err(Stop::Malformed("a try must hold one attempt and then one except")),
        },
        _ => return Err(Stop::Malformed("it has an unknown tag")),
    })
}

/// The nodes up to the end tag with this name, or else up to the end of the input.
fn nodes_until(input: &mut &[u8], name: Option<&[u8]>, depth: usize) -> Result<Vec<Node>, Stop> {
    let (mut nodes, end) = (Vec::new(), name.map(end_tag));
    let is_end = |rest: &[u8]| end.as_ref().map_or(rest.is_empty(), |end| rest.starts_with(end));
    while !is_end(input) {
        let is_tag = |rest: &[u8]| rest.starts_with(b"<esi:") || rest.starts_with(b"<!--esi") || is_end(rest);
        nodes.push(match memchr::memchr_iter(b'<', input).find(|&at| is_tag(&input[at..])) {
            Some(0) => element(input, depth + 1)?,
            None if name.is_some() => return Err(Stop::NeedsMore),
            len => Node::Text(take(input, len.unwrap_or(input.len())).into()),
        });
    }
    take(input, end.map_or(0, |end| end.len()));
    Ok(nodes)
}

/// The elements within a `choose` or a `try`. The text between them is dropped.
fn branches<'a>(input: &mut &'a [u8], name: &[u8], depth: usize) -> Result<Vec<(Tag<'a>, Vec<Node>)>, Stop> {
    let (mut branches, end) = (Vec::new(), end_tag(name));
    loop {
        let is_tag = |at: &usize| input[*at..].starts_with(b"<esi:") || input[*at..].starts_with(&end);
        take(input, memchr::memchr_iter(b'<', input).find(is_tag).ok_or(Stop::NeedsMore)?);
        if input.starts_with(&end) {
            take(input, end.len());
            return Ok(branches);
        }
        let tag = start_tag(input)?;
        let nodes = if tag.is_empty { Vec::new() } else { nodes_until(input, Some(tag.name), depth)? };
        branches.extend((tag.name != b"comment").then_some((tag, nodes)));
    }
}

fn start_tag<'a>(input: &mut &'a [u8]) -> Result<Tag<'a>, Stop> {
    let word = |input: &mut &'a [u8], ends: &[u8]| {
        let len = input.iter().position(|byte| byte.is_ascii_whitespace() || ends.contains(byte));
        Ok(take(input, len.ok_or(Stop::NeedsMore)?))
    };
    take(input, "<esi:".len());
    let mut tag = Tag { name: word(input, b"/>")?, attributes: Vec::new(), is_empty: false };
    loop {
        *input = input.trim_ascii_start();
        match *input {
            [] | [b'/'] => return Err(Stop::NeedsMore),
            [b'>', ..] | [b'/', b'>', ..] => {
                tag.is_empty = !take_through(input, b">")?.is_empty();
                return Ok(tag);
            }
            _ => {}
        }
        let name = take_through(input, b"=")?.trim_ascii();
        *input = input.trim_ascii_start();
        let value = match *input.first().ok_or(Stop::NeedsMore)? {
            quote @ (b'"' | b'\'') => {
                take(input, 1);
                take_through(input, &[quote])?
            }
            _ => {
                let (whole, value) = (*input, word(input, b">")?);
                let len = value.len() - usize::from(value.ends_with(b"/") && input.starts_with(b">"));
                *input = &whole[len..];
                &value[..len]
            }
        };
        tag.attributes.push((name, value));
    }
}

impl Tag<'_> {
    fn attribute(&self, name: &str) -> Option<Vec<u8>> {
        self.attributes.iter().find(|(own, _)| *own == name.as_bytes()).map(|(_, value)| value.to_vec())
    }
}

fn end_tag(name: &[u8]) -> Vec<u8> {
    [b"</esi:", name, b">"].concat()
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> &'a [u8] {
    input.split_off(..len).unwrap_or_default()
}

/// What comes before `mark`. The mark is taken too.
fn take_through<'a>(input: &mut &'a [u8], mark: &[u8]) -> Result<&'a [u8], Stop> {
    let len = memmem::find(input, mark).ok_or(Stop::NeedsMore)?;
    Ok(&take(input, len + mark.len())[..len])
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEMPLATE: &str = "a<b><esi:include src=/x/ alt='y>' onerror=\"continue\"/><esi:remove><esi:r></esi:remove>\
        <!--esi <esi:vars>$(V)<i></esi:vars>--><!--esix--><esi:choose> <esi:otherwise>o</esi:otherwise>\
        <esi:when test=\"1>0\">w</esi:when></esi:choose><esi:try><esi:attempt>t</esi:attempt><esi:except/></esi:try><e";

    /// Reads the text as it arrives in pieces that end at `cuts`, and joins neighbouring texts.
    fn read(text: &[u8], cuts: &[usize]) -> Result<Vec<Node>, Stop> {
        let (mut nodes, mut start) = (Vec::new(), 0);
        for &end in cuts.iter().chain([&text.len()]) {
            let mut input = &text[start..end];
            while !input.is_empty() {
                match (next_node(&mut input, end == text.len()), nodes.last_mut()) {
                    (Err(Stop::NeedsMore), _) if end < text.len() => break,
                    (Ok(Node::Text(more)), Some(Node::Text(last))) => last.extend(more),
                    (node, _) => nodes.push(node?),
                }
            }
            start = end - input.len();
        }
        Ok(nodes)
    }

    #[test]
    fn a_template_reads_the_same_wherever_it_is_cut() {
        let text = |text: &str| Node::Text(text.into());
        let whole = read(TEMPLATE.as_bytes(), &[]).unwrap();

        assert_eq!(
            whole,
            [
                text("a<b>"),
                Node::Include { source: b"/x/".into(), alternative: Some(b"y>".into()), may_fail: true },
                Node::Group(vec![]),
                Node::Group(vec![Node::Vars(vec![text("$(V)<i>")])]),
                text("<!--esix-->"),
                Node::Choose(vec![(Some(b"1>0".into()), vec![text("w")]), (None, vec![text("o")])]),
                Node::Try(vec![text("t")], vec![]),
                text("<e"),
            ]
        );
        (1..TEMPLATE.len()).for_each(|cut| assert_eq!(read(TEMPLATE.as_bytes(), &[cut]).unwrap(), whole, "{cut}"));
    }

    #[test]
    fn no_template_makes_it_panic_or_recurse_without_end() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut text = TEMPLATE.as_bytes().to_vec();
            for _ in 0..3 {
                let at = random.usize(..text.len() - 9);
                text.splice(at..at + random.usize(..9), random.choice(*b"<>/=\"' -"));
            }
            assert!(read(&text, &[]).map_or(true, |nodes| !nodes.is_empty()));
        }
        assert_eq!(read("<esi:vars>".repeat(9999).as_bytes(), &[]), Err(Stop::Malformed("its tags nest too deep")));
    }
}
