//! Questions and answers between nodes. The protocols carry each letter, signed hop by hop, and may lose it.
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 1 | version |
//! | 1 | 1 for a question, 2 for an answer |
//! | 1, 1 | this part, from 0, and the number of parts |
//! | 8 | a token, which the answer repeats |
//! | the rest | a part of the JSON that the control socket would carry |

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use baton_proto::{Event, MAX_OPERATOR_BYTES};
use baton_schema::{NodeId, Reason};
use tokio::{sync::mpsc, time};

use super::{Desk, Inside, Insight};
use crate::{
    operator::report::{Answer, Question},
    os::host::system::now,
};

const VERSION: u8 = 1;
const QUESTION: u8 = 1;
const ANSWER: u8 = 2;
const HEAD_BYTES: usize = 12;
const PART_BYTES: usize = MAX_OPERATOR_BYTES - HEAD_BYTES;
/// Of an answer, which is sent in one burst. A question has one.
const MAX_PARTS: usize = 48;

const ATTEMPTS: u32 = 5;
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(700);
/// Other nodes' questions that this one works on at once.
const MAX_REPLIES: usize = 16;

#[derive(Debug, PartialEq)]
struct Letter<'a> {
    kind: u8,
    part: u8,
    parts: u8,
    token: u64,
    text: &'a [u8],
}

impl<'a> Letter<'a> {
    fn split(kind: u8, token: u64, text: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let parts = text.len().div_ceil(PART_BYTES) as u8;
        let letter = move |(part, text)| [&[VERSION, kind, part as u8, parts][..], &token.to_be_bytes(), text].concat();
        text.chunks(PART_BYTES).enumerate().map(letter)
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, Reason> {
        if bytes.first().is_some_and(|version| *version != VERSION) {
            return Err(Reason::UnknownVersion);
        }
        let (&[_, kind, part, parts, token @ ..], text) =
            bytes.split_first_chunk::<HEAD_BYTES>().ok_or(Reason::Malformed)?;
        let most_parts = match kind {
            QUESTION => 1,
            ANSWER => MAX_PARTS,
            _ => return Err(Reason::UnknownVersion),
        };
        let letter = Self { kind, part, parts, token: u64::from_be_bytes(token), text };
        if part < parts && usize::from(parts) <= most_parts { Ok(letter) } else { Err(Reason::Malformed) }
    }
}

/// The parts of an answer that have come.
#[derive(Default)]
pub struct Parts(BTreeMap<u8, Vec<u8>>);

impl Parts {
    fn add(&mut self, letter: &Letter) -> Option<Vec<u8>> {
        self.0.insert(letter.part, letter.text.to_vec());
        self.0.keys().copied().eq(0..letter.parts).then(|| self.0.values().flatten().copied().collect())
    }
}

pub async fn enquire(desk: &Desk, node: NodeId, question: &Question) -> Result<Answer> {
    let text = serde_json::to_vec(question)?;
    let (sender, mut answers) = mpsc::channel(1);
    for _ in 0..ATTEMPTS {
        // Each attempt has its own token, so that the parts of two answers are never mixed. A late answer still counts.
        let (sender, text) = (sender.clone(), text.clone());
        let sent = desk.with(move |it| {
            it.insight.enquiries.expect(node, sender).map(|token| post(it, node, QUESTION, token, &text))
        });
        sent.await??;
        if let Ok(Some(answer)) = time::timeout(ATTEMPT_TIMEOUT, answers.recv()).await {
            return serde_json::from_slice(&answer).ok().context("that node runs another version of Baton");
        }
    }
    let name = desk.with(move |it| it.node.name_of(node)).await?;
    bail!("{name} does not answer; its controller, or one on the way there, may be stopped")
}

pub fn take(insight: &mut Insight, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
    let letter = Letter::parse(bytes)?;
    if letter.kind == ANSWER {
        insight.enquiries.receive(from, letter.token, |parts| parts.add(&letter));
        return Ok(());
    }
    while insight.replies.try_join_next().is_some() {}
    if insight.replies.len() >= MAX_REPLIES {
        return Err(Reason::RateLimited);
    }
    insight.replies.spawn(reply(insight.desk.clone(), from, letter.token, serde_json::from_slice(letter.text).ok()));
    Ok(())
}

async fn reply(desk: Desk, to: NodeId, token: u64, question: Option<Question>) {
    let answer = match question {
        Some(question) => desk.answer(question).await,
        None => Err(anyhow!("that node runs Baton {}, which does not know this question", env!("CARGO_PKG_VERSION"))),
    };
    let encode = |answer| serde_json::to_vec::<Answer>(&answer).unwrap_or_default();
    let mut text = encode(answer.unwrap_or_else(|error| Answer::Refused(format!("{error:#}"))));
    if text.len() > MAX_PARTS * PART_BYTES {
        text = encode(Answer::Refused("the answer is too long to cross the mesh; ask on that node itself".into()));
    }
    let _ = desk.with(move |it| post(it, to, ANSWER, token, &text)).await;
}

fn post(inside: &mut Inside, to: NodeId, kind: u8, token: u64, text: &[u8]) {
    Letter::split(kind, token, text).for_each(|bytes| inside.node.handle(now(), Event::Post { to, bytes: &bytes }));
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let letters: Vec<_> = Letter::split(QUESTION, 7, &serde_json::to_vec(&Question::Status).unwrap()).collect();
        assert_eq!(letters, [b"\x01\x01\x00\x01\0\0\0\0\0\0\0\x07\"status\""]);
        assert_eq!(Letter::parse(b"\x02\x01\x00\x01\0\0\0\0\0\0\0\x07"), Err(Reason::UnknownVersion));
        assert_eq!(Letter::parse(b"\x01\x02\x00\xff\0\0\0\0\0\0\0\x07"), Err(Reason::Malformed));
        assert_eq!(Letter::parse(b"\x01\x02\x00"), Err(Reason::Malformed));
    }

    proptest! {
        #[test]
        fn an_answer_is_whole_with_its_last_part_in_any_order(text in vec(any::<u8>(), 1..5_000), turn in 0..6_usize) {
            let mut letters: Vec<_> = Letter::split(ANSWER, 7, &text).collect();
            let turn = turn % letters.len();
            letters.rotate_left(turn);
            prop_assert!(letters.iter().all(|letter| letter.len() <= MAX_OPERATOR_BYTES));
            let mut parts = Parts::default();
            let mut outcomes: Vec<_> = letters.iter().map(|bytes| parts.add(&Letter::parse(bytes).unwrap())).collect();
            prop_assert_eq!(outcomes.pop(), Some(Some(text)));
            prop_assert!(outcomes.iter().all(Option::is_none));
        }
    }
}
