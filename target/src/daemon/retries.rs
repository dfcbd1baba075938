//! Making requests safe to send again.
//!
//! A change that carries a key is made once. A repeat waits for the first, and gets its answer. The
//! key also goes into the pool's history with the change itself, so a restart does not forget it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use hyper::Method;
use hyper::body::Bytes;
use hyper::http::request::Parts;
use tokio::sync::OnceCell;

use super::control::Control;
use super::router::{Call, Reply};
use crate::api::{Code, Error};

pub const KEY_HEADER: &str = "Idempotency-Key";
const LONGEST_KEY: usize = 64;
const KEPT: usize = 256;

#[derive(Default)]
pub struct Retries(RefCell<VecDeque<Rc<Attempt>>>);

struct Attempt {
    key: String,
    fingerprint: u64,
    /// A refusal is not kept, so the next repeat tries again.
    answer: OnceCell<Reply>,
}

impl Retries {
    fn find(&self, key: &str, fingerprint: u64) -> Rc<Attempt> {
        let mut attempts = self.0.borrow_mut();
        // One that was refused, and is over, binds its key to nothing.
        attempts.retain(|it| it.answer.initialized() || Rc::strong_count(it) > 1);
        if let Some(known) = attempts.iter().find(|attempt| attempt.key == key) {
            return known.clone();
        }
        let attempt = Rc::new(Attempt { key: key.into(), fingerprint, answer: OnceCell::new() });
        attempts.truncate(KEPT - 1);
        attempts.push_front(attempt.clone());
        attempt
    }
}

fn key(head: &Parts) -> Result<Option<&str>, Error> {
    let Some(value) = head.headers.get(KEY_HEADER).filter(|_| head.method != Method::GET) else {
        return Ok(None);
    };
    let key = value.to_str().ok().filter(|key| (1..=LONGEST_KEY).contains(&key.len()));
    key.map(Some).ok_or_else(|| {
        Code::Invalid.error(format!("an {KEY_HEADER} has 1 to {LONGEST_KEY} ASCII characters"))
    })
}

pub async fn answer_once(control: Rc<Control>, head: Parts, body: Bytes) -> Result<Reply, Error> {
    let key = key(&head)?;
    let call = Call { service: control.service.keyed(key), control: control.clone() };
    let Some(key) = key else { return control.router.answer(call, &head, body).await };
    let mut hasher = DefaultHasher::new();
    (&head.method, &head.uri, &body).hash(&mut hasher);
    let attempt = control.retries.find(key, hasher.finish());
    if attempt.fingerprint != hasher.finish() {
        return Err(Code::Invalid
            .error(format!("the key {key:?} was used for another request: give each its own")));
    }
    let first = async || match control.service.recall(key) {
        Some(event) => Err(Code::Done
            .error(format!("the key {key:?} has been carried out already: {}", event.command))),
        None => control.router.answer(call, &head, body).await,
    };
    attempt.answer.get_or_try_init(first).await.cloned()
}
