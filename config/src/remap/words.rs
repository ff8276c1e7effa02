//! Splits a line of `remap.config` into words.

/// The words of a line, and those from the `#` on that begins a comment. Quotes of either kind keep spaces within a
/// word, and stay part of it, as in Traffic Server. One that is never closed is an ordinary character.
pub(super) fn split(line: &str) -> (Vec<&str>, Vec<&str>) {
    let (mut words, mut rest) = (Vec::new(), line.trim_start());
    while !rest.is_empty() && !rest.starts_with('#') {
        let (word, later) = rest.split_at(word_len(rest));
        words.push(word);
        rest = later.trim_start();
    }
    (words, rest.split_whitespace().collect())
}

fn word_len(text: &str) -> usize {
    // Only an option has a use for spaces. An apostrophe in a URL must not pair up with one in a comment.
    let (may_quote, mut len) = (text.starts_with('@'), 0);
    while let Some(next) = text[len..].chars().next().filter(|next| !next.is_whitespace()) {
        len += next.len_utf8();
        if may_quote && matches!(next, '"' | '\'') {
            len += text[len..].find(next).map_or(0, |end| end + 1);
        }
    }
    len
}
