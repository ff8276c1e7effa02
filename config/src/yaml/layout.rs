//! Mends the layouts that Traffic Server's YAML parser takes although they are not YAML. Every line keeps its number.

/// Deeper than any key that a list in brackets could belong to.
const INDENT_BYTES: usize = 128;
/// More is not a file that was laid out by hand.
const MOST_LINES: usize = 100_000;

/// `text` without tabs after colons and dashes, and with the later lines of each list in brackets indented.
pub(super) fn mend(text: &str) -> Option<String> {
    let (mut mended, mut depth) = (String::new(), 0usize);
    for (count, line) in text.lines().enumerate() {
        if count == MOST_LINES {
            return None;
        }
        let line = line.trim_end().replace(":\t", ": ").replace("-\t", "- ");
        if depth > 0 {
            mended.extend(std::iter::repeat_n(' ', INDENT_BYTES));
        }
        mended.extend([if depth > 0 { line.trim_start() } else { &line }, "\n"]);
        depth = depth_after(&line, depth);
    }
    Some(mended)
}

/// How many brackets are open after `line`.
fn depth_after(line: &str, mut depth: usize) -> usize {
    let (mut quote, mut begins_value, mut previous) = (None, true, ' ');
    for next in line.chars() {
        match (quote, next) {
            (Some(open), _) => quote = quote.filter(|_| next != open),
            (None, '#') if previous.is_whitespace() => break,
            (None, '"' | '\'') if begins_value => quote = Some(next),
            (None, '[' | '{') if begins_value || depth > 0 => depth += 1,
            (None, ']' | '}') => depth = depth.saturating_sub(1),
            _ => {}
        }
        if !next.is_whitespace() {
            begins_value = matches!(next, ':' | '-' | ',' | '[' | '{');
        }
        previous = next;
    }
    depth
}
