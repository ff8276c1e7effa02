//! The fields that may follow a body (RFC 9110 section 6.5).

use crate::syntax::{is_field_value, is_lower_case_token, split_once};
use crate::{Fields, Malformed, Name};

/// Only those that may be passed on. A field that ringroad acts on was judged in the head, and a later one could
/// overrule that at a recipient which merges the two.
#[derive(Clone, Debug, Default)]
pub struct Trailers(Fields);

impl Trailers {
    /// From a list of fields as HTTP/2 carries it (RFC 9113 section 8.2).
    pub fn read_list<'a>(list: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Result<Self, Malformed> {
        let mut trailers = Self::default();
        for (name, value) in list {
            if !is_lower_case_token(name) || !is_field_value(value) {
                return Err(Malformed::Field);
            }
            trailers.add(name, value);
        }
        Ok(trailers)
    }

    pub fn fields(&self) -> &Fields {
        &self.0
    }

    /// Appends the end of a chunked body.
    pub fn render_last_chunk(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"0\r\n");
        self.0.render(out);
        out.extend_from_slice(b"\r\n");
    }

    /// `line` is a valid HTTP/1 field line.
    pub(crate) fn add_line(&mut self, line: &[u8]) {
        split_once(line, b':').inspect(|(name, value)| self.add(name, value.trim_ascii()));
    }

    fn add(&mut self, name: &[u8], value: &[u8]) {
        // RFC 9110 section 8.8.3 allows `ETag` here.
        if matches!(Name::of(name), None | Some(Name::ETag)) {
            self.0.append(name, value);
        }
    }
}
