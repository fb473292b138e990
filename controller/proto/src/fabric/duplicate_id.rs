//! Finds out whether another live node has this node's id, as happens when one disk image is cloned.
//!
//! Every run of a node has a random instance number. Routing data under this node's id with another instance usually
//! comes from an earlier run, so the node supersedes it and names that instance in its own data. An earlier run cannot
//! know of a later one. Data that names the present instance therefore proves a live duplicate.
//!
//! The link layer catches duplicates that are neighbours or share one. Both ways end in the node taking a new id.

/// What routing data says about the run that wrote it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub instance: u64,
    /// The last other instance that this run has superseded.
    pub superseded: Option<u64>,
}

/// Which of two live duplicates takes a new id.
#[derive(Clone, Copy, Debug)]
pub(super) enum Loser {
    /// The one that is superseded by the instance that it has itself superseded. Where records are flooded, that is the
    /// newcomer, because it finds the other's record before it publishes its own.
    SupersededInReturn,
    /// The first to learn that it was superseded. If each has superseded the other, it is the lower instance.
    FirstSuperseded,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    /// The data is this run's own.
    Own,
    /// This node must publish newer data. `is_new` is false if it has already superseded that instance.
    Supersede { is_new: bool },
    /// This node must take another id.
    Yield,
}

#[derive(Debug, Default)]
pub(super) struct DuplicateIdDetector {
    superseded: Option<u64>,
}

impl DuplicateIdDetector {
    /// The instance that this node's own data must name.
    pub fn superseded(&self) -> Option<u64> {
        self.superseded
    }

    /// Judges data that has turned up under this node's id.
    pub fn judge(&mut self, loser: Loser, own_instance: u64, theirs: Claim) -> Verdict {
        if theirs.instance == own_instance {
            return Verdict::Own;
        }
        let is_mutual = self.superseded == Some(theirs.instance);
        let is_loser = match loser {
            Loser::SupersededInReturn => is_mutual,
            Loser::FirstSuperseded => !is_mutual || own_instance < theirs.instance,
        };
        if theirs.superseded == Some(own_instance) && is_loser {
            return Verdict::Yield;
        }
        self.superseded = Some(theirs.instance);
        Verdict::Supersede { is_new: !is_mutual }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SUPERSEDE: Verdict = Verdict::Supersede { is_new: true };
    const SUPERSEDE_AGAIN: Verdict = Verdict::Supersede { is_new: false };

    struct Run(Loser, u64, DuplicateIdDetector);

    impl Run {
        fn pair(loser: Loser) -> [Self; 2] {
            [1, 2].map(|instance| Self(loser, instance, DuplicateIdDetector::default()))
        }

        fn claim(&self) -> Claim {
            Claim { instance: self.1, superseded: self.2.superseded() }
        }

        fn hear(&mut self, claim: Claim) -> Verdict {
            self.2.judge(self.0, self.1, claim)
        }
    }

    #[test]
    fn an_earlier_run_never_costs_a_node_its_id() {
        for loser in [Loser::SupersededInReturn, Loser::FirstSuperseded] {
            let [mut present, earlier] = Run::pair(loser);
            assert_eq!(present.hear(earlier.claim()), SUPERSEDE);
            assert_eq!(present.hear(earlier.claim()), SUPERSEDE_AGAIN);
            assert_eq!(present.hear(present.claim()), Verdict::Own);
        }
    }

    #[test]
    fn the_newcomer_yields_when_it_is_superseded_in_return() {
        let [mut established, mut newcomer] = Run::pair(Loser::SupersededInReturn);
        assert_eq!(newcomer.hear(established.claim()), SUPERSEDE);
        assert_eq!(established.hear(newcomer.claim()), SUPERSEDE);
        assert_eq!(newcomer.hear(established.claim()), Verdict::Yield);
    }

    #[test]
    fn the_first_to_be_superseded_yields() {
        let [mut low, mut high] = Run::pair(Loser::FirstSuperseded);
        assert_eq!(low.hear(high.claim()), SUPERSEDE);
        assert_eq!(high.hear(low.claim()), Verdict::Yield);
    }

    #[test]
    fn only_the_lower_instance_yields_when_both_supersede_at_once() {
        let [mut low, mut high] = Run::pair(Loser::FirstSuperseded);
        let (from_low, from_high) = (low.claim(), high.claim());
        assert_eq!((low.hear(from_high), high.hear(from_low)), (SUPERSEDE, SUPERSEDE));
        assert_eq!((low.hear(high.claim()), high.hear(low.claim())), (Verdict::Yield, SUPERSEDE_AGAIN));
    }
}
