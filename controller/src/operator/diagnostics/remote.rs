//! Questions and answers between nodes. The protocols carry each segment, signed hop by hop, and may lose it.
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 1 | version |
//! | 1 | 1 for a question, 2 for an answer |
//! | 1, 1 | this segment, from 0, and the number of segments |
//! | 8 | a token, which the answer repeats |
//! | the rest | a segment of the JSON that the control socket would carry |

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use baton_proto::{
    MAX_OPERATOR_BYTES,
    transport::{Backoff, Segment},
};
use baton_schema::{NodeId, Reason};
use tokio::{sync::mpsc, time};

use super::{ControlHandle, DaemonView, Diagnostics, Output};
use crate::operator::report::{Answer, Question};

const VERSION: u8 = 1;
const QUESTION: u8 = 1;
const ANSWER: u8 = 2;
const HEAD_BYTES: usize = 12;
const SEGMENT_BYTES: usize = MAX_OPERATOR_BYTES - HEAD_BYTES;
/// Of an answer, which is sent in one burst. A question has one.
const MAX_SEGMENTS: u8 = 48;

/// The answer is the acknowledgement, so the wait includes the other node's work.
const BACKOFF: Backoff = Backoff::constant(Duration::from_millis(700)).give_up_after(5);
/// Other nodes' questions that this one works on at once.
const MAX_REPLIES: usize = 16;

#[derive(Debug, PartialEq)]
struct Packet<'a> {
    kind: u8,
    token: u64,
    segment: Segment<'a>,
}

impl<'a> Packet<'a> {
    /// The packets of a question or an answer. `None` if it is too long.
    fn encode_all(kind: u8, token: u64, text: &[u8]) -> Option<Vec<Vec<u8>>> {
        let encode =
            |it: Segment| [&[VERSION, kind, it.index(), it.count()][..], &token.to_be_bytes(), it.bytes()].concat();
        Some(Segment::split(text, SEGMENT_BYTES, max_segments(kind)?)?.into_iter().map(encode).collect())
    }

    fn parse(bytes: &'a [u8]) -> Result<Self, Reason> {
        if bytes.first().is_some_and(|version| *version != VERSION) {
            return Err(Reason::UnknownVersion);
        }
        let (&[_, kind, index, count, token @ ..], text) =
            bytes.split_first_chunk::<HEAD_BYTES>().ok_or(Reason::Malformed)?;
        let max_count = max_segments(kind).ok_or(Reason::UnknownVersion)?;
        let segment = Segment::new(index, count, text).filter(|_| count <= max_count).ok_or(Reason::Malformed)?;
        Ok(Self { kind, token: u64::from_be_bytes(token), segment })
    }
}

/// `None` for a kind of packet that is not known.
fn max_segments(kind: u8) -> Option<u8> {
    match kind {
        QUESTION => Some(1),
        ANSWER => Some(MAX_SEGMENTS),
        _ => None,
    }
}

pub async fn ask(control: &ControlHandle, node: NodeId, question: &Question) -> Result<Answer> {
    let text = serde_json::to_vec(question)?;
    let (sender, mut answers) = mpsc::channel(1);
    for wait in BACKOFF.waits() {
        // Each attempt has its own token, so that the segments of two answers are never mixed. A late answer still counts.
        let (sender, text) = (sender.clone(), text.clone());
        let sent = control.with(move |it| {
            let token = it.diagnostics.queries.expect(node, sender)?;
            let packets = Packet::encode_all(QUESTION, token, &text);
            packets.map(|packets| send(it, node, packets)).context("the question is too long to cross the mesh")
        });
        sent.await??;
        if let Ok(Some(answer)) = time::timeout(wait, answers.recv()).await {
            return serde_json::from_slice(&answer).ok().context("that node runs another version of Baton");
        }
    }
    let name = control.with(move |it| it.node.name_of(node)).await?;
    bail!("{name} does not answer; its controller, or one on the way there, may be stopped")
}

pub fn take(diagnostics: &mut Diagnostics, from: NodeId, bytes: &[u8]) -> Result<(), Reason> {
    let Packet { kind, token, segment } = Packet::parse(bytes)?;
    if kind == ANSWER {
        diagnostics.queries.receive(from, token, |reassembly| reassembly.add(segment));
        return Ok(());
    }
    while diagnostics.replies.try_join_next().is_some() {}
    if diagnostics.replies.len() >= MAX_REPLIES {
        return Err(Reason::RateLimited);
    }
    diagnostics.replies.spawn(reply(
        diagnostics.control.clone(),
        from,
        token,
        serde_json::from_slice(segment.bytes()).ok(),
    ));
    Ok(())
}

async fn reply(control: ControlHandle, to: NodeId, token: u64, question: Option<Question>) {
    let answer = match question {
        Some(question) => control.answer(question).await,
        None => Err(anyhow!("that node runs Baton {}, which does not know this question", env!("CARGO_PKG_VERSION"))),
    };
    let encode = |answer| Packet::encode_all(ANSWER, token, &serde_json::to_vec::<Answer>(&answer).unwrap_or_default());
    let too_long =
        || encode(Answer::Refused("the answer is too long to cross the mesh; ask on that node itself".into()));
    let packets = encode(answer.unwrap_or_else(|error| Answer::Refused(format!("{error:#}")))).or_else(too_long);
    let _ = control.with(move |it| send(it, to, packets.unwrap_or_default())).await;
}

fn send(view: &mut DaemonView, to: NodeId, packets: Vec<Vec<u8>>) {
    for bytes in packets {
        view.outputs.push(Output::Send { to, bytes });
    }
}

#[cfg(test)]
mod tests {
    use baton_proto::transport::Reassembly;
    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[test]
    fn the_format_is_fixed() {
        let packets = Packet::encode_all(QUESTION, 7, &serde_json::to_vec(&Question::Status).unwrap()).unwrap();
        assert_eq!(packets, [b"\x01\x01\x00\x01\0\0\0\0\0\0\0\x07\"status\""]);
        assert_eq!(Packet::parse(b"\x02\x01\x00\x01\0\0\0\0\0\0\0\x07"), Err(Reason::UnknownVersion));
        assert_eq!(Packet::parse(b"\x01\x02\x00\xff\0\0\0\0\0\0\0\x07"), Err(Reason::Malformed));
        assert_eq!(Packet::parse(b"\x01\x02\x00"), Err(Reason::Malformed));
    }

    proptest! {
        #[test]
        fn an_answer_is_whole_with_its_last_segment_in_any_order(text in vec(any::<u8>(), 1..5_000), turn in 0..6_usize) {
            let mut packets = Packet::encode_all(ANSWER, 7, &text).unwrap();
            let turn = turn % packets.len();
            packets.rotate_left(turn);
            prop_assert!(packets.iter().all(|packet| packet.len() <= MAX_OPERATOR_BYTES));
            let mut reassembly = Reassembly::default();
            let mut outcomes: Vec<_> = packets.iter().map(|bytes| reassembly.add(Packet::parse(bytes).unwrap().segment)).collect();
            prop_assert_eq!(outcomes.pop(), Some(Some(text)));
            prop_assert!(outcomes.iter().all(Option::is_none));
        }
    }
}
