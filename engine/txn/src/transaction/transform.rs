//! Plugins that produce bodies: transforms change one as it streams, and intercepts answer in the origin's place.

use std::rc::Rc;

use ringroad_http::{Name, digests};
use ringroad_ring as ring;

use super::Txn;
use crate::LocalFuture;
use crate::body::{Reader, Writer};
use crate::clock::Timeouts;
use crate::error::{FetchError, Overruled};
use crate::message::{Request, Response};
use crate::plugin_error::{Author, Result, contain, contain_async};

type Run = dyn Fn(Rc<Txn>, Reader, Writer) -> LocalFuture<'static, Result<()>>;
type Head = dyn Fn(&Rc<Txn>, &mut Response) -> Result<bool>;
type Answer = dyn Fn(Rc<Txn>, Request, Reader) -> LocalFuture<'static, Result<(Response, Reader)>>;

/// Reads one body and writes another.
#[derive(Clone)]
pub struct Transform {
    /// Does the work, in a task of its own.
    pub run: Rc<Run>,
    /// Says whether a response is to be transformed, and may change its head.
    pub head: Option<Rc<Head>>,
    /// The plugin that added it.
    pub author: Author,
    /// Which body the cache stores.
    pub keep: Keep,
    /// Whether a request for a range may get that range of the original.
    pub is_optional: bool,
    /// Whether it was added for a response that is in the cache already.
    pub is_for_hit: bool,
    /// Whether it was added when a response had come, and so ends with that response.
    pub is_for_one_response: bool,
}

/// Which body the cache stores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Keep {
    /// The transform runs once, on what the origin sends. It does not run for a hit.
    #[default]
    Result,
    /// The transform runs for each client, hit or miss.
    Original,
}

/// Answers in the origin's place.
#[derive(Clone)]
pub struct Intercept {
    /// Gives the response to a request and its body.
    pub answer: Rc<Answer>,
    /// The plugin that added it.
    pub author: Author,
    /// Whether it stands for the cache too.
    pub is_whole: bool,
}

impl Transform {
    /// How the tag begins that a transformed response gets if it has only a date. No origin knows such a tag.
    pub const OWN_TAG: &str = "W/\"ringroad-";

    fn start(&self, txn: &Rc<Txn>, input: Reader) -> Reader {
        let (run, author, txn, was_cut) = (self.run.clone(), self.author, txn.clone(), input.watch());
        Reader::produced_by(async move |output| {
            let outcome = contain_async(run(txn, input, output.clone())).await;
            match was_cut() {
                Some(error) => Err(error),
                None if output.is_abandoned() => Ok(()),
                None => outcome.and_then(|()| output.finish()).inspect_err(|error| error.log(author)),
            }
        })
    }
}

impl Intercept {
    /// Calls the plugin. A failure has been logged, unless the request's body was at fault.
    pub async fn call(&self, txn: &Rc<Txn>, request: Request, body: Reader) -> Result<(Response, Reader)> {
        let was_cut = body.watch();
        let answer = contain_async((self.answer)(txn.clone(), request, body)).await;
        answer.inspect_err(|error| was_cut().map_or_else(|| error.log(self.author), drop))
    }
}

impl Txn {
    /// The transforms of the response that leave this body in the cache.
    #[inline]
    pub fn response_transforms(&self, keep: Keep) -> Vec<Transform> {
        let choices = self.plugins.choices.borrow();
        let kept_by = |it: &Transform| if it.is_for_hit { Keep::Original } else { choices.keep.unwrap_or(it.keep) };
        choices.response_transforms.iter().filter(|transform| kept_by(transform) == keep).cloned().collect()
    }

    /// Whether the reply will be transformed, so that the client cannot have a range of what is stored.
    #[inline]
    pub fn forbids_ranges(&self) -> bool {
        self.plugins.chain.is_active() && self.response_transforms(Keep::Original).iter().any(|it| !it.is_optional)
    }

    /// Asks which of `transforms` take this response. If any do, gives them, with the head that describes their result.
    pub fn choose_transforms(
        self: &Rc<Self>,
        transforms: Vec<Transform>,
        response: &Response,
    ) -> Result<Option<(Vec<Transform>, Response)>, Overruled> {
        let (mut head, mut chosen) = (None, Vec::new());
        let may_take = |it: &Transform| response.allows_body() && (response.status() != 206 || !it.is_optional);
        for transform in transforms.into_iter().filter(may_take) {
            let mut changed = head.as_ref().unwrap_or(response).clone();
            let takes = transform.head.as_ref().map_or(Ok(true), |takes| contain(|| takes(self, &mut changed)));
            if takes.map_err(|error| self.fail_plugin(format_args!("{}: {error}", transform.author)))? {
                changed.headers_mut().remove(Name::ContentLength);
                head = Some(changed);
                chosen.push(transform);
            }
        }
        let Some(mut head) = head else { return Ok(None) };
        if head.status() != response.status() {
            return Err(self.fail_plugin("a transform cannot change the status"));
        }
        head.accept_edits(response.headers().mark());
        digests::remove_all(head.headers_mut());
        weaken_validators(head.headers_mut());
        Ok(Some((chosen, head)))
    }

    /// Like [`start_transforms`](Self::start_transforms), for a response, whose `head` they may change meanwhile.
    pub async fn transform_response(
        self: &Rc<Self>,
        all: &[Transform],
        head: Response,
        input: Reader,
    ) -> Result<(Response, Reader), FetchError> {
        let (status, mark) = (head.status(), head.headers().mark());
        self.plugins.transformed_response.replace(Some(Box::new(head)));
        let (output, head) = (self.start_transforms(all, input).await, self.plugins.transformed_response.take());
        let mut head = head
            .filter(|head| head.status() == status)
            .ok_or_else(|| self.fail_plugin("a transform cannot change the status"))?;
        head.headers_mut().remove(Name::ContentLength);
        head.accept_edits(mark);
        weaken_validators(head.headers_mut());
        Ok((*head, output?))
    }

    /// Starts the transforms on `input`, and waits for the first sign of their result.
    pub async fn start_transforms(self: &Rc<Self>, all: &[Transform], input: Reader) -> Result<Reader, FetchError> {
        let mut output = all.iter().fold(input, |input, transform| transform.start(self, input));
        ring::timeout(self.records().origin_idle_timeout(), output.begun()).await.ok_or(FetchError::Timeout)??;
        Ok(output)
    }
}

/// Without a strong validator, no cache or client joins these bytes with any of the original's (RFC 9110 section
/// 13.1.5). A date counts as strong unless there is a tag.
fn weaken_validators(headers: &mut ringroad_http::Fields) {
    let tag = match (headers.get(Name::ETag), headers.date(Name::LastModified)) {
        (Some([b'W', b'/', ..]), _) | (None, None) => return,
        (Some(tag), _) => [b"W/", tag].concat(),
        (None, Some(date)) => format!("{}{}\"", Transform::OWN_TAG, date.unix_millis() / 1000).into(),
    };
    headers.set(Name::ETag, tag);
}
