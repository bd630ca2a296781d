//! Which node should own each queue. Every node works this out, and from the same facts gets the same answer.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::store::postgres::group::NodeId;

pub struct Choice {
    pub owner: Option<NodeId>,
    /// The nodes that could own the queue, in order.
    pub candidates: Vec<NodeId>,
}

/// The number of queues of each node.
#[derive(Default)]
pub struct Loads(BTreeMap<NodeId, usize>);

impl Loads {
    pub fn of(&self, node: NodeId) -> usize {
        self.0.get(&node).copied().unwrap_or(0)
    }

    pub fn add(&mut self, node: NodeId) {
        *self.0.entry(node).or_default() += 1;
    }

    pub fn lightest(&self, nodes: &[NodeId]) -> Option<NodeId> {
        nodes.iter().copied().min_by_key(|node| self.of(*node))
    }
}

/// Gives an owner for each queue that has a candidate. A queue stays where it is, unless a candidate has
/// at least two fewer.
pub fn spread(queues: &[Choice]) -> (Vec<Option<NodeId>>, Loads) {
    let mut loads = Loads::default();
    let mut owners: Vec<_> =
        queues.iter().map(|queue| queue.owner.filter(|owner| queue.candidates.contains(owner))).collect();
    owners.iter().flatten().for_each(|owner| loads.add(*owner));

    let mut unowned: Vec<_> = (0..queues.len()).filter(|at| owners[*at].is_none()).collect();
    unowned.sort_by_key(|at| queues[*at].candidates.len());
    for at in unowned {
        owners[at] = loads.lightest(&queues[at].candidates).inspect(|owner| loads.add(*owner));
    }
    while level(queues, &mut owners, &mut loads) {}
    (owners, loads)
}

/// Looks at each queue once, always from the node that has the most. Says whether any moved.
fn level(queues: &[Choice], owners: &mut [Option<NodeId>], loads: &mut Loads) -> bool {
    let mut unseen = BTreeMap::<NodeId, Vec<usize>>::new();
    for (at, owner) in owners.iter().enumerate() {
        if let Some(owner) = owner {
            unseen.entry(*owner).or_default().push(at);
        }
    }
    // Those that have to move anyway come off first.
    for stack in unseen.values_mut() {
        stack.sort_by_key(|at| owners[*at] != queues[*at].owner);
    }
    let mut has_moved = false;
    loop {
        let stacks = unseen.iter_mut().filter(|(_, stack)| !stack.is_empty());
        let heaviest = stacks.min_by_key(|(node, _)| Reverse(loads.of(**node)));
        let Some((from, at)) = heaviest.and_then(|(node, stack)| Some((*node, stack.pop()?))) else {
            return has_moved;
        };
        if let Some(to) =
            loads.lightest(&queues[at].candidates).filter(|to| loads.of(*to) + 2 <= loads.of(from))
        {
            loads.0.insert(from, loads.of(from) - 1);
            loads.add(to);
            (owners[at], has_moved) = (Some(to), true);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn among(nodes: &[NodeId], owners: &[Option<NodeId>]) -> Vec<Choice> {
        owners.iter().map(|owner| Choice { owner: *owner, candidates: nodes.into() }).collect()
    }

    fn moves(before: &[Option<NodeId>], after: &[Option<NodeId>]) -> usize {
        before.iter().zip(after).filter(|(before, after)| before != after).count()
    }

    #[test]
    fn only_the_share_of_a_node_that_comes_or_goes_moves() {
        let (two, _) = spread(&among(&[1, 2], &[None; 9000]));
        let (three, loads) = spread(&among(&[1, 2, 3], &two));
        assert_eq!(([1, 2, 3].map(|node| loads.of(node)), moves(&two, &three)), ([3000; 3], 3000));
        let (without_first, loads) = spread(&among(&[2, 3], &three));
        assert_eq!(([2, 3].map(|node| loads.of(node)), moves(&three, &without_first)), ([4500; 2], 3000));
    }

    #[test]
    fn a_node_with_endpoints_of_its_own_gets_fewer_of_the_rest() {
        let mut queues = among(&[1, 2], &[None; 4]);
        queues.extend(among(&[1], &[None; 4]));
        assert_eq!(spread(&queues).0, [[Some(2); 4], [Some(1); 4]].concat());
    }

    proptest! {
        #![proptest_config(crate::basics::seeded(200))]

        #[test]
        fn every_queue_gets_a_candidate_and_then_stays(
            given in prop::collection::vec((prop::option::of(0..5i64), prop::collection::btree_set(0..4i64, 0..4)), 0..40),
        ) {
            let mut queues: Vec<_> =
                given.into_iter().map(|(owner, nodes)| Choice { owner, candidates: Vec::from_iter(nodes) }).collect();
            let (owners, loads) = spread(&queues);
            for (queue, owner) in queues.iter_mut().zip(&owners) {
                prop_assert_eq!(owner.is_some_and(|owner| queue.candidates.contains(&owner)), !queue.candidates.is_empty());
                let load = owner.map_or(0, |owner| loads.of(owner));
                prop_assert!(queue.candidates.iter().all(|other| loads.of(*other) + 1 >= load));
                queue.owner = *owner;
            }
            prop_assert_eq!(spread(&queues).0, owners);
        }
    }
}
