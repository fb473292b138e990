//! Questions and answers between nodes. The protocols carry each segment, signed hop by hop, and may lose it.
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
use baton_proto::MAX_OPERATOR_BYTES;
use baton_schema::{NodeId, Reason};
use tokio::{sync::mpsc, time};

use super::{ControlHandle, DaemonView, Diagnostics, Output};
use crate::operator::report::{Answer, Question};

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
struct Segment<'a> {
    kind: u8,
    part: u8,
    parts: u8,
    token: u64,
    text: &'a [u8],
}

impl<'a> Segment<'a> {
    fn split(kind: u8, token: u64, text: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let parts = text.len().div_ceil(PART_BYTES) as u8;
        let segment =
            move |(part, text)| [&[VERSION, kind, part as u8, parts][..], &token.to_be_bytes(), text].concat();
        text.chunks(PART_BYTES).enumerate().map(segment)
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
        let segment = Self { kind, part, parts, token: u64::from_be_bytes(token), text };
        if part < parts && usize::from(parts) <= most_parts { Ok(segment) } else { Err(Reason::Malformed) }
    }
}

/// The parts of an answer that have come.
#[derive(Default)]
pub struct Parts(BTreeMap<u8, Vec<u8>>);

impl Parts {
    fn add(&mut self, segment: &Segment) -> Option<Vec<u8>> {
        self.0.insert(segment.part, segment.text.to_vec());
        self.0.keys().copied().eq(0..segment.parts).then(|| self.0.values().flatten().copied().collect())
    }
}

pub async fn ask(control: &ControlHandle, node: NodeId, question: &Question) -> Result<Answer> {
    let text = serde_json::to_vec(question)?;
    let (sender, mut answers) = mpsc::channel(1);
    for _ in 0..ATTEMPTS {
        // Each attempt has its own token, so that the parts of two answers are never mixed. A late answer still counts.
        let (sender, text) = (sender.clone(), text.clone());
        let sent = control.with(move |it| {
            it.diagnostics.queries.expect(node, sender).map(|token| send(it, node, QUESTION, token, &text))
        });
        sent.await??;
        if let Ok(Some(answer)) = time::timeout(ATTEMPT_TIMEOUT, answers.recv()).await {
            return serde_json::from_slice(&answer).ok().context("that node runs another version of Baton");
        }
    }
    let name = control.with(move |it| it.node.name_of(node)).await?;
    bail!("{name} does not answer; its controller, or one on the way there, may be stopped")
}

pub fn take(diagnostics: &mut Diagnostics, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
    let segment = Segment::parse(bytes)?;
    if segment.kind == ANSWER {
        diagnostics.queries.receive(from, segment.token, |parts| parts.add(&segment));
        return Ok(());
    }
    while diagnostics.replies.try_join_next().is_some() {}
    if diagnostics.replies.len() >= MAX_REPLIES {
        return Err(Reason::RateLimited);
    }
    diagnostics.replies.spawn(reply(
        diagnostics.control.clone(),
        from,
        segment.token,
        serde_json::from_slice(segment.text).ok(),
    ));
    Ok(())
}

async fn reply(control: ControlHandle, to: NodeId, token: u64, question: Option<Question>) {
    let answer = match question {
        Some(question) => control.answer(question).await,
        None => Err(anyhow!("that node runs Baton {}, which does not know this question", env!("CARGO_PKG_VERSION"))),
    };
    let encode = |answer| serde_json::to_vec::<Answer>(&answer).unwrap_or_default();
    let mut text = encode(answer.unwrap_or_else(|error| Answer::Refused(format!("{error:#}"))));
    if text.len() > MAX_PARTS * PART_BYTES {
        text = encode(Answer::Refused("the answer is too long to cross the mesh; ask on that node itself".into()));
    }
    let _ = control.with(move |it| send(it, to, ANSWER, token, &text)).await;
}

fn send(view: &mut DaemonView, to: NodeId, kind: u8, token: u64, text: &[u8]) {
    for bytes in Segment::split(kind, token, text) {
        view.outputs.push(Output::Send { to, bytes });
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let segments: Vec<_> = Segment::split(QUESTION, 7, &serde_json::to_vec(&Question::Status).unwrap()).collect();
        assert_eq!(segments, [b"\x01\x01\x00\x01\0\0\0\0\0\0\0\x07\"status\""]);
        assert_eq!(Segment::parse(b"\x02\x01\x00\x01\0\0\0\0\0\0\0\x07"), Err(Reason::UnknownVersion));
        assert_eq!(Segment::parse(b"\x01\x02\x00\xff\0\0\0\0\0\0\0\x07"), Err(Reason::Malformed));
        assert_eq!(Segment::parse(b"\x01\x02\x00"), Err(Reason::Malformed));
    }

    proptest! {
        #[test]
        fn an_answer_is_whole_with_its_last_part_in_any_order(text in vec(any::<u8>(), 1..5_000), turn in 0..6_usize) {
            let mut segments: Vec<_> = Segment::split(ANSWER, 7, &text).collect();
            let turn = turn % segments.len();
            segments.rotate_left(turn);
            prop_assert!(segments.iter().all(|segment| segment.len() <= MAX_OPERATOR_BYTES));
            let mut parts = Parts::default();
            let mut outcomes: Vec<_> = segments.iter().map(|bytes| parts.add(&Segment::parse(bytes).unwrap())).collect();
            prop_assert_eq!(outcomes.pop(), Some(Some(text)));
            prop_assert!(outcomes.iter().all(Option::is_none));
        }
    }
}
