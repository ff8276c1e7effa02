//! Whether a response's fields say that a cache answered.

use ringroad_http::{Fields, Name, decimal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    Hit,
    Miss,
}

/// `Cache-Status` (RFC 9211) is believed first, then `X-Cache`, then `Age`. Of a chain of caches, the last named is
/// the one that we asked.
pub(super) fn read(fields: &Fields) -> Option<Mark> {
    let is_hit = if let Some(cache) = fields.members(Name::CacheStatus).last() {
        cache.split(|&byte| byte == b';').skip(1).any(|parameter| matches!(parameter.trim_ascii(), b"hit" | b"hit=?1"))
    } else if let Some(line) = fields.named("x-cache").chain(fields.named("x-cache-status")).last() {
        let cache = line.rsplit(|&byte| byte == b',').next()?;
        cache.windows(3).any(|word| word.eq_ignore_ascii_case(b"hit"))
    } else {
        decimal(fields.get(Name::Age)?)? > 0
    };
    Some(if is_hit { Mark::Hit } else { Mark::Miss })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_explicit_field_decides() {
        let (hit, miss) = (Some(Mark::Hit), Some(Mark::Miss));
        for (lines, expected) in [
            ("Server: hit", None),
            ("Cache-Status: edge; hit; ttl=5", hit),
            ("Cache-Status: hit; fwd=uri-miss|Age: 9", miss),
            ("Cache-Status: parent; hit, edge; fwd=stale", miss),
            ("Cache-Status: edge; hit=?0", miss),
            ("X-Cache: MISS, HIT|Age: 0", hit),
            ("X-Cache: TCP_MISS from edge|Age: 9", miss),
            ("X-Cache-Status: HIT", hit),
            ("Age: 1", hit),
            ("Age: 0", miss),
            ("Age: soon", None),
        ] {
            let mut fields = Fields::default();
            lines
                .split('|')
                .filter_map(|line| line.split_once(": "))
                .for_each(|(name, text)| fields.append(name, text));
            assert_eq!(read(&fields), expected, "{lines}");
        }
    }
}
