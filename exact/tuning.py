"""Every number that steers the search, with its reason. None of them can make a certificate false.

An answer's last digits, a bound within its gap and the time do depend on them, so compare the benchmarks
after a change. Guards against rounding and division by zero stand where they are used.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    few_powers: int = 8  # with more, boxes of controls shrink too slowly: OBBT replaces branching and SCIP
    chunk_rows: int = 128  # of one table, searched together; fixed, so that the workers' number is no matter
    batch_entries: int = 65_000  # rows times buses, of tables that share a batch; more would leave the cache

    # Shares of the time. Each is of what is left to the step that it divides.
    tree_share_auto: tuple[float, float] = 0.6, 0.95  # with few powers, and with many; SCIP gets the rest
    tree_share_exact: tuple[float, float] = 0.5, 0.85  # there SCIP has every row
    tree_share_cold: tuple[float, float] = 0.25, 0.25  # its local optima only catch a false claim of SCIP's
    attempt_share: float = 0.5  # for each attempt at a tree but the last
    branching_share: float = 0.5  # of an attempt; checking its tree can take as long
    rows_share: float = 0.9  # of a table whose cells are judged afterwards
    levels_share: float = 0.2  # for refining a safe table's levels, which the rest depends on
    unrestricted_share: float = 0.3  # for a safe table's rows at their own wind alone, which only start it
    factors_share: float = 0.9  # for its safe factors and their trees; caps are seldom needed
    generation_share: float = 0.7  # for the rounds of scenario generation; the rest curtails what they leave
    first_control_s: float = 1.0  # however short the limit: a row without a control is of no use

    # Local search.
    sqp_steps: int = 40  # far more than a row that converges needs
    full_steps: int = 10  # after these the trust region halves, which ends cycles
    settled_step: float = 2e-6  # of a power's size: so short a step leaves an error of its square
    step_flow_pu: float = 1e-11  # the power flow's accuracy between steps; a result gets a full one
    probe_flow_pu: float = 1e-9  # where it only prices a limit
    guess_flow_pu: float = 1e-5  # where it only ranks taps
    slope_entries: int = 1_000_000  # of the limits' slopes in one batch, to bound its memory
    worth_sharing: int = 16  # points; among fewer, finding those that coincide costs more than it saves
    worth_corner_test: int = 8  # points in a corner; fewer cost less than the test that would spare them
    branch_room: float = 0.3  # while all branches have this share of their limit left, a step ignores them
    near_rows: int = 200  # of a quadratic program that are tried first, as few of many bind
    tap_turns: tuple[int, int] = 2, 4  # of choosing a tap again: plain rows, and those with scenarios
    neighbour_turns: int = 2  # of moving one device or the tap by a position; a tree finds what they miss
    few_entries: int = 60  # of the controls in all; then the neighbouring taps cost less than another turn
    near_limit_pu: float = 1e-2  # a limit with more room at three taps is not broken at those between
    breach_price: float = 1e3  # of a per unit over a limit, in whole objectives, when taps are ranked
    calm_emphasis: float = 30  # on breaches at less wind: curtailing mends the others, only the tap these
    survey_steps: int = 12  # at each fixed tap, for an offer that is not proved
    easing_steps: int = 8  # for the size of an infeasible row's miss, which is only reported

    # Spatial branch-and-bound.
    gap_share: float = 0.9  # closes a leaf; the rest is room for storing and checking the proof
    stored_gap_share: float = 0.98  # single precision is kept if the checked bound stays within this,
    closed_gap_share: float = 0.99  # and a row counts as closed within this, for another machine's rounding
    root_gap_share: float = 0.01  # at the root; so strict that the best tap wins a near tie
    own_price: float = 1.05  # times what another tap gains, on the limit that it breaks: just enough,
    shared_prices: tuple[float, ...] = 50, 20  # and for the turns in which one vector serves many rows
    max_nodes: int = 20_000  # that are bounded for one tree; its certificate then has tens of MB
    first_nodes: tuple[int, int] = 250, 2_500  # before OBBT gets a turn: radial, and meshed
    store_nodes: int = 4_000  # the same with stores: at its price, one ties with a station at its bus
    device_nodes: int = 6_000  # and with devices, whose positions must be split whatever the flows' ranges
    patience: int = 8  # times the budget, for a tree that is about to close: with less than
    closing_share: float = 0.25  # this share of it open
    round_batches: int = 4  # of the checker's size, in one round: the search's own steps have more overhead
    zoom_splits: int = 10  # the most of the part that holds a local optimum, in a round. They end sooner,
    zoom_margin: float = 0.7  # once its slack should be this share of what closes it,
    blind_splits: int = 3  # or after so many, where that is not known
    unswept_slack: float = 10  # about what sweeps would divide the slack of a root's bound by
    least_part: float = 0.1  # of a range, on either side of the local optimum
    blind_share: float = 0.05  # of the choice of a split that goes by impedance, not by the node's vector
    quick_nodes: int = 100  # a smaller tree takes few sweeps and few steps
    rough_pu: float = (
        1e-3  # of a single step's slopes; its first power flow and a corner's test take 1% of it
    )
    node_steps: int = 4  # of the local search in a node; its bound loses only the square of what they leave
    quick_steps: int = 1
    mixing: float = 3  # times the share of a node's own vector that would just close it
    least_width: float = 1e-10  # of a power's size: rounding decides below it

    # Best-bound search with optimisation-based bound tightening (OBBT).
    first_solves: int = 1_000  # cone programs before branching gets its turn again,
    nodes_a_solve: int = 10  # each of which costs as much as so many of its nodes
    kept_numbers: int = 2**24  # in the dual vectors of one batch of rows,
    least_solves: int = 400  # unless that leaves a row fewer vectors than this
    most_tree_nodes: int = 100_000  # well within what a certificate may hold
    seeking_steps: int = 6  # for a better control among many powers and scenarios, where a step is dear
    stalled: float = 0.8  # a round that leaves more, both of the gap and of the squared ranges, ends OBBT
    worth_a_solve: float = 0.01  # the share of the relaxation's error that a tighter flow may remove
    worth_a_flow_split: float = 0.1  # the share of a leaf's gap that tighter flows may remove
    solves_a_box: int = 2  # then the box is swept anew, which tightens the flow's neighbours
    of_flow: float = 0.01  # what a split must take off to be worth a leaf: of the flow that was solved for,
    of_control: float = 0.1  # of a control's range,
    of_mean_flow: float = 0.02  # and of the mean range of the flows that matter

    # SCIP.
    scip_nodes: int = 500  # for a row that a tree has closed. As a rule they end first, so that runs repeat,
    scip_s: float = 10.0  # and not these seconds
    scip_memory_mb: float = 400  # under ``auto``, whose many workers share the machine
    starts_a_task: int = 64  # fixed, as ``chunk_rows`` is
    inherited_duals: int = 8  # of earlier rows' relaxations, which often close this row's other taps

    # Robust rows.
    generation_rounds: int = 14  # most rows need three
    exact_rounds: int = 2  # then a broken limit is also tightened,
    overshoot: float = 0.5  # by this share of its breach,
    few_stations: int = 4  # if there are more stations: each mended corner then has a broken neighbour
    margin_share: float = 0.25  # of the gap, which such a margin may always cost
    back_off: float = 1.2  # times what a cell's proof lacked, so that the next one has room
    new_scenarios: int = 4  # a row and round, the worst first
    many_scenarios: int = 10  # then the idle ones are dropped, as each slows every step
    scenario_boxes: int = 64  # that are swept at once, for about the cost of one
    scenario_limits: int = 24  # with many powers, those of a scenario that a step heeds: the nearest,
    scenario_room_pu: float = 2e-3  # if they have less room than this
    generation_rows: int = 256  # that are solved together, to bound the memory
    cell_work: int = 300  # of a cell's proof within a round; a margin is cheaper than more splits
    last_resort: tuple[float, ...] = 0.99, 0.97, 0.93, 0.85, 0.7, 0.4, 0.0  # shares of an unproved control
    robust_turns: tuple[int, int] = 6, 3  # of trees and new scenarios: for a single table, and in a day
    robust_nodes: tuple[int, int] = 1_000, 150  # a tree in a day: with few powers, and with many
    doubtful_nodes: tuple[int, int] = 250, 40  # the same, where it is unlikely to close
    refinements: int = 4  # halvings of a cell that no factor serves,
    most_growth: int = 16  # while the table grows no more than so many times
    margin_proofs: int = 8  # attempts at the largest safe demand error, each
    margin_step: float = 0.8  # at most this share of one that failed without a witness

    # Schedules. Shares are of the money that the gap allows.
    pricing_turns: int = 200  # of column generation in a region; most need under 20
    pricing_gap_share: float = 0.05  # between the best mix and the prices' bound, at which it ends
    closing_room: float = 0.5  # it ends sooner if a proof would have this much room
    local_share: float = 0.7  # of the time limit, for all local searches; the rest is for the last proof
    pricing_share: float = 0.4  # of the time that is left
    priced_taps: int = 2  # a period, after the first turns
    side_turns: int = 3  # in which stores at rest may change their side
    column_gain: float = 1e-10  # of a period's scale: the least for which a column is kept
    dives: int = 8
    cover_share: float = 0.2  # that the proof of a leaf may lose, if it cannot close it
    rough_gap: float = 3e-4  # is proved before a much tighter one, which the time limit may cut short
    cover_turns: int = 4
    proved_depths: int = 4  # a leaf that must be split is proved at every so many, for the bound at a stop
    cut_room: float = 0.7  # of a piece's room, for the gap of its cut's row
    split_stores: int = 2  # if another tap would need more of them split at zero, the taps are split
    cuts_a_task: int = 48
    least_cut_s: float = 0.05  # after the time limit, so that there is a bound at all
    worth_workers_s: float = 3.0  # of proofs, which pay for starting processes
    schedule_nodes: int = 2_000

    # Reconfiguration
    switch_gap_share: float = 0.95  # that closes a region; the rest is room for another machine's rounding
    switch_tree_share: float = 0.5  # of the time, under ``exact``
    configuration_share: float = 0.25  # of the time that is left, for one configuration's own tree
    afterwards_s: float = 2.0  # for a step that the answer needs even after the time limit
    proof_bytes: float = 150e6  # below the cap on a file that ``verify`` reads
    whole_arc: float = 1e-4  # an arc is used, or not, within this
    first_trials: int = 3  # of arcs to split on, where none has a pseudo-cost yet
    vector_loss: float = 0.02  # of its distance from the cutoff, that a bound may trail the solver's value
    rounding_nodes: int = 4  # a spanning tree is tried at every so many
    exchange_margin: float = 0.01  # the estimated losses that are worth a power flow, above the least
    shake_nodes: int = 32  # the incumbent is shaken after so many nodes, and whenever they have doubled,
    shakes_a_node: int = 8  # this often,
    shake_moves: int = 4  # by so many random exchanges,
    shaken_tried: int = 12  # and the best of the results get a power flow


TUNING = Tuning()
