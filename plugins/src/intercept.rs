//! Answering in the origin's place.

use std::rc::Rc;

use bytes::BytesMut;
use ringroad_http::{self as http, BodyDecoder, Decoded, Framing, Limits, Method};

use crate::error::{Author, contain_async};
use crate::host::LocalFuture;
use crate::{Reader, Request, Response, Result, Transaction};

const INTERIM_LIMIT: usize = 16;

type Answer = dyn Fn(Transaction, Request, Reader) -> LocalFuture<'static, Result<(Response, Reader)>>;

#[derive(Clone)]
pub struct Intercept {
    answer: Rc<Answer>,
    author: Author,
    /// Whether it stands for the cache too.
    pub is_whole: bool,
}

impl Intercept {
    pub(crate) fn new(
        answer: impl AsyncFn(Transaction, Request, Reader) -> Result<(Response, Reader)> + 'static,
        author: Author,
        is_whole: bool,
    ) -> Self {
        let answer = Rc::new(answer);
        let answer: Rc<Answer> = Rc::new(move |transaction, request, body| {
            let answer = answer.clone();
            Box::pin(async move { answer(transaction, request, body).await })
        });
        Self { answer, author, is_whole }
    }

    /// A failure has been logged, unless the request's body was at fault.
    pub async fn answer(
        &self,
        transaction: &Transaction,
        request: Request,
        body: Reader,
    ) -> Result<(Response, Reader)> {
        let was_cut = body.watch();
        let answer = contain_async((self.answer)(transaction.clone(), request, body)).await;
        answer.inspect_err(|error| was_cut().map_or_else(|| error.log(self.author), drop))
    }
}

/// Reads a response that is written as HTTP/1 would send it, for an intercept that produces such text. `method` is the
/// request's.
pub async fn read_response(mut raw: Reader, method: &str) -> Result<(Response, Reader)> {
    let (mut head, mut input, mut interim) = (http::Response::default(), BytesMut::new(), 0);
    loop {
        match head.parse(&input, &Limits::default())? {
            None => input.extend_from_slice(&raw.next().await?.ok_or("the response ended within its head")?),
            Some(len) => {
                drop(input.split_to(len));
                interim += 1;
                if !head.is_interim() {
                    break;
                } else if interim > INTERIM_LIMIT {
                    return Err("there are too many interim responses".into());
                }
            }
        }
    }
    let framing = Framing::of_response(&head, if method == "HEAD" { Method::Head } else { Method::Get })?;
    let body = Reader::produced_by(async move |output| {
        let mut decoder = BodyDecoder::new(framing);
        framing.length().inspect(|&len| output.declare_len(len));
        loop {
            match decoder.decode(&mut input)? {
                Decoded::Data(bytes) => output.send(bytes).await?,
                Decoded::End => break,
                Decoded::NeedMore => match raw.next().await? {
                    Some(bytes) => input.extend_from_slice(&bytes),
                    None => decoder.close()?,
                },
            }
        }
        output.finish()
    });
    Ok((Response::from_engine(&head, None), body))
}
