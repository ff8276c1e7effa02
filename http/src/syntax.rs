//! The small pieces of grammar that many fields share (RFC 9110 section 5.6).

/// One or more digits and nothing else.
pub fn decimal(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |sum, &byte| {
        byte.is_ascii_digit().then_some(())?;
        sum.checked_mul(10)?.checked_add(u64::from(byte - b'0'))
    })
}

/// As [`decimal`], but too large a number is the largest.
pub(crate) fn saturating_decimal(text: &[u8]) -> Option<u64> {
    (!text.is_empty() && text.iter().all(u8::is_ascii_digit)).then(|| decimal(text).unwrap_or(u64::MAX))
}

#[inline]
pub fn push_decimal(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// For short text, for which calling `memchr` costs more than the search.
#[inline(always)]
pub(crate) fn has_byte(text: &[u8], byte: u8) -> bool {
    let has = |word: &[u8; 8]| equal(u64::from_le_bytes(*word), byte) != 0;
    text.last_chunk().map_or_else(|| text.contains(&byte), |last| has(last) || text.as_chunks().0.iter().any(has))
}

/// Appends one HTTP/1 field line.
#[inline]
pub fn push_field(out: &mut Vec<u8>, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
    for part in [name.as_ref(), b": ", value.as_ref(), b"\r\n"] {
        out.extend_from_slice(part);
    }
}

#[inline]
pub(crate) fn is_token_byte(byte: u8) -> bool {
    const TOKEN_BYTES: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], b'!');
        while byte <= b'~' {
            // All that is visible, but for the delimiters.
            table[byte as usize] =
                !matches!(byte, b'"' | b'(' | b')' | b',' | b'/' | b':'..=b'@' | b'['..=b']' | b'{' | b'}');
            byte += 1;
        }
        table
    };
    TOKEN_BYTES[usize::from(byte)]
}

#[inline]
pub fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().fold(true, |all, &byte| all & is_token_byte(byte))
}

#[inline]
pub(crate) fn is_lower_case_token(text: &[u8]) -> bool {
    let is_valid = |&byte: &u8| matches!(byte, b'a'..=b'z' | b'-') || !byte.is_ascii_uppercase() && is_token_byte(byte);
    !text.is_empty() && text.iter().all(is_valid)
}

/// No control character but a tab, and no white space at either end (RFC 9110 section 5.5).
#[inline]
pub(crate) fn is_field_value(text: &[u8]) -> bool {
    !has_control(text) && text.trim_ascii().len() == text.len()
}

const ONES: u64 = u64::MAX / 255;

/// Sets the top bit of the first byte of `word` that is below `limit`, and perhaps of later ones.
#[inline(always)]
fn below(word: u64, limit: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7)
}

/// The same for the first that is `byte`.
#[inline(always)]
fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ (ONES * u64::from(byte)), 1)
}

/// A tab does not count.
#[inline(always)]
pub(crate) fn has_control(text: &[u8]) -> bool {
    // This saves looking at each byte of nearly every text.
    let may_have =
        |word: &[u8; 8]| below(u64::from_le_bytes(*word), b' ') | equal(u64::from_le_bytes(*word), 0x7f) != 0;
    text.last_chunk().is_none_or(|last| may_have(last) || text.as_chunks().0.iter().any(may_have))
        && text.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t')
}

/// The non-empty, trimmed members of a list. A comma inside a quoted string does not separate.
pub(crate) fn members(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let (mut quoted, mut escaped) = (false, false);
        let end = rest.iter().position(|&byte| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' if quoted => escaped = true,
                b'"' => quoted = !quoted,
                b',' if !quoted => return true,
                _ => {}
            }
            false
        });
        let (member, after) = rest.split_at(end.unwrap_or(rest.len()));
        rest = after.get(1..).unwrap_or_default();
        Some(member.trim_ascii())
    })
    .filter(|member| !member.is_empty())
}

#[inline]
pub(crate) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    text.iter().position(|&byte| byte == separator).map(|at| (&text[..at], &text[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_digits_alone() {
        assert_eq!(decimal(b"007"), Some(7));
        for bad in ["", "+1", "-1", "1 ", "0x1", "1.0", "18446744073709551616"] {
            assert_eq!(decimal(bad.as_bytes()), None, "{bad}");
        }
    }

    #[test]
    fn a_control_character_is_found_in_any_place_among_any_others() {
        for (len, byte, filler) in
            (1..20).flat_map(|len| (0..=255).flat_map(move |byte| [b' ', 0x80, 0xff].map(|it| (len, byte, it))))
        {
            for at in 0..len {
                let mut text = vec![filler; len];
                text[at] = byte;
                assert_eq!(has_control(&text), matches!(byte, 0..=8 | 10..=31 | 127), "{text:?}");
            }
        }
    }

    #[test]
    fn a_token_has_letters_digits_and_fifteen_signs() {
        for byte in 0..=255_u8 {
            assert_eq!(is_token(&[byte]), byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte));
        }
    }

    #[test]
    fn quoted_commas_stay_in_their_member() {
        let got: Vec<_> = members(br#" a, b="x,\",y" ,,c"#).collect();
        assert_eq!(got, [b"a".as_slice(), br#"b="x,\",y""#, b"c"]);
    }
}
