/* The DSP's side of packloop's serial and CAN protocols, with its command timeout. C99, with no heap.
 *
 * Include this file in one translation unit, after defining PL_CELLS. It has no 8-bit type and assumes
 * no more than 16 bits in an int, so it is right on a C2000, where a byte has 16 bits. An octet is
 * held in the low half of a uint16_t.
 *
 * For serial, fill a ring buffer from the receive interrupt, since the UART's FIFO is shorter than a frame. Then:
 *
 *     pl_init(&link, 500);
 *     for (;;) {
 *         while (ring_has_data())
 *             if (pl_receive(&link, ring_pop(), millis()))
 *                 uart_send(reply, pl_report(&link, measured, reply));
 *         pl_tick(&link, millis(), hardware_fault());
 *         drive_converters(link.enabled, link.reference);
 *     }
 *
 * For CAN, pass on the data frames that have an 11-bit identifier, in the order in which they came:
 *
 *         while (can_pop(&id, data, &length))
 *             if (pl_can_receive(&link, id, data, length, millis()))
 *                 for (group = 0; group < PL_GROUPS; group++)
 *                     can_send(pl_can_report(&link, measured, group, data), data, 8);
 */
#include <stdint.h>

#ifndef PL_CELLS
#define PL_CELLS 20
#endif
#define PL_FRAME_OCTETS (8u + 2u * PL_CELLS)
#define PL_GROUPS ((PL_CELLS + 2u) / 3u) /* CAN frames to a set */
#define PL_CAN_REFERENCES 0x100u
#define PL_CAN_CURRENTS 0x200u

#define PL_ENABLED 0x01u
#define PL_TIMED_OUT 0x02u
#define PL_FAULT 0x04u
#define PL_REPORT 0x80u

typedef struct {
    int16_t reference[PL_CELLS]; /* in counts, all 0 unless enabled */
    uint16_t enabled;
    uint16_t locked; /* until a disabling command, so that a backlog of old ones cannot restart the rig */
    uint16_t status; /* PL_TIMED_OUT and PL_FAULT. Both stay until a disabling command, so that the bridge sees them */
    uint16_t fault;  /* whether the hardware is at fault now */
    uint16_t sequence;
    uint16_t filled;
    uint16_t buffer[PL_FRAME_OCTETS]; /* a serial frame, or the values of a CAN set */
    uint16_t heading;                 /* the sequence and flags of that set */
    uint16_t gathered;                /* a bit for each of its groups that has come */
    uint32_t commanded_at_ms;
    uint32_t timeout_ms;
} pl_link;

/* CRC-16/CCITT-FALSE over a frame, less its sync and its own CRC. */
static uint16_t pl_crc(const uint16_t *frame)
{
    uint16_t crc = 0xFFFFu, i, bit;
    for (i = 2; i < PL_FRAME_OCTETS - 2u; i++) {
        crc ^= (uint16_t)((frame[i] & 0xFFu) << 8);
        for (bit = 0; bit < 8u; bit++)
            crc = (uint16_t)(((crc & 0x7FFFu) << 1) ^ ((crc & 0x8000u) ? 0x1021u : 0u));
    }
    return crc;
}

static uint16_t pl_word(const uint16_t *octets)
{
    return (uint16_t)(octets[0] | ((octets[1] & 0xFFu) << 8));
}

static void pl_put_word(uint16_t *octets, uint16_t word)
{
    octets[0] = (uint16_t)(word & 0xFFu);
    octets[1] = (uint16_t)(word >> 8);
}

static void pl_disable(pl_link *link, uint16_t locked)
{
    uint16_t cell;
    link->enabled = 0;
    link->locked = locked;
    for (cell = 0; cell < PL_CELLS; cell++)
        link->reference[cell] = 0;
}

static uint16_t pl_flags(const pl_link *link)
{
    return (uint16_t)(link->status | (link->enabled ? PL_ENABLED : 0u));
}

void pl_init(pl_link *link, uint32_t timeout_ms)
{
    pl_disable(link, 1);
    link->status = link->fault = link->sequence = link->filled = link->heading = link->gathered = 0;
    link->commanded_at_ms = 0;
    link->timeout_ms = timeout_ms;
}

/* Call this in every cycle of the control loop. The clock may wrap. */
void pl_tick(pl_link *link, uint32_t now_ms, uint16_t fault)
{
    link->fault = (uint16_t)(fault ? PL_FAULT : 0u);
    link->status |= link->fault;
    if (link->enabled && (uint32_t)(now_ms - link->commanded_at_ms) > link->timeout_ms)
        link->status |= PL_TIMED_OUT;
    if (link->status)
        pl_disable(link, 1);
}

/* Takes a whole command, whose values are in the buffer from `first` on. Its numbers wrap after `highest`. */
static void pl_apply(pl_link *link, uint16_t flags, uint16_t sequence, uint16_t highest, uint16_t first, uint32_t now_ms)
{
    uint16_t ahead = (uint16_t)((uint16_t)(sequence - link->sequence) & highest), cell;
    pl_tick(link, now_ms, link->fault);
    if (!(flags & PL_ENABLED)) {
        link->status = link->fault;
        pl_disable(link, link->status);
    } else if (ahead == 0u || ahead > highest / 2u) {
        return; /* a repeat or an older command, which must not feed the timeout */
    } else if (!link->locked) {
        for (cell = 0; cell < PL_CELLS; cell++) {
            uint16_t word = pl_word(link->buffer + first + 2u * cell);
            link->reference[cell] = (int16_t)((int32_t)word - ((word & 0x8000u) ? 0x10000L : 0L));
        }
        link->enabled = 1;
        link->commanded_at_ms = now_ms;
    }
    link->sequence = sequence;
}

/* Takes one octet. Returns 1 when it ends a whole command, which pl_report should then answer. */
uint16_t pl_receive(pl_link *link, uint16_t octet, uint32_t now_ms)
{
    uint16_t *frame = link->buffer, start, i;
    frame[link->filled++] = (uint16_t)(octet & 0xFFu);
    if (link->filled < PL_FRAME_OCTETS)
        return 0;
    if (frame[0] == 0xA5u && frame[1] == 0x5Au && !(frame[2] & PL_REPORT) && frame[3] == PL_CELLS &&
        pl_word(frame + PL_FRAME_OCTETS - 2u) == pl_crc(frame)) {
        pl_apply(link, frame[2], pl_word(frame + 4), 0xFFFFu, 6u, now_ms);
        link->filled = 0;
        return 1;
    }
    /* The true frame may have begun inside this false one. */
    for (start = 1; start < PL_FRAME_OCTETS && frame[start] != 0xA5u; start++) {
    }
    for (i = start; i < PL_FRAME_OCTETS; i++)
        frame[i - start] = frame[i];
    link->filled = (uint16_t)(PL_FRAME_OCTETS - start);
    return 0;
}

/* Writes the answer, with the measured currents in counts, as PL_FRAME_OCTETS octets. Returns that number. */
uint16_t pl_report(const pl_link *link, const int16_t *measured, uint16_t *frame)
{
    uint16_t cell;
    frame[0] = 0xA5u;
    frame[1] = 0x5Au;
    frame[2] = (uint16_t)(PL_REPORT | pl_flags(link));
    frame[3] = PL_CELLS;
    pl_put_word(frame + 4, link->sequence);
    for (cell = 0; cell < PL_CELLS; cell++)
        pl_put_word(frame + 6u + 2u * cell, (uint16_t)measured[cell]);
    pl_put_word(frame + PL_FRAME_OCTETS - 2u, pl_crc(frame));
    return PL_FRAME_OCTETS;
}

#if PL_CELLS <= 48

/* CRC-8/SAE-J1850 over the identifier, low octet first, and a frame's first seven octets. */
static uint16_t pl_can_crc(uint16_t id, const uint16_t *data)
{
    uint16_t crc = 0xFFu, i, bit;
    for (i = 0; i < 9u; i++) {
        crc ^= (uint16_t)((i < 2u ? id >> (8u * i) : data[i - 2u]) & 0xFF);
        for (bit = 0; bit < 8u; bit++)
            crc = (uint16_t)(((crc & 0x7Fu) << 1) ^ ((crc & 0x80u) ? 0x1Du : 0u));
    }
    return (uint16_t)(crc ^ 0xFFu);
}

/* Takes one CAN frame of `length` octets. Returns 1 when it completes a set, which pl_can_report should then answer. */
uint16_t pl_can_receive(pl_link *link, uint16_t id, const uint16_t *data, uint16_t length, uint32_t now_ms)
{
    uint16_t group = (uint16_t)(id - PL_CAN_REFERENCES), heading, bit, i;
    if (group >= PL_GROUPS || length != 8u || (data[7] & 0xFFu) != pl_can_crc(id, data))
        return 0;
    heading = (uint16_t)(data[6] & 0xFFu);
    bit = (uint16_t)(1u << group);
    if (heading != link->heading || (link->gathered & bit))
        link->gathered = 0; /* parts of different sets are never mixed */
    link->heading = heading;
    link->gathered |= bit;
    for (i = 0; i < 6u; i++)
        link->buffer[6u * group + i] = (uint16_t)(data[i] & 0xFFu);
    if (link->gathered != 0xFFFFu >> (16u - PL_GROUPS))
        return 0;
    link->gathered = 0;
    pl_apply(link, (uint16_t)(heading >> 5), (uint16_t)(heading & 0x1Fu), 0x1Fu, 0u, now_ms);
    return 1;
}

/* Writes one group of the answer, with the measured currents in counts, as 8 octets. Returns its identifier. */
uint16_t pl_can_report(const pl_link *link, const int16_t *measured, uint16_t group, uint16_t *data)
{
    uint16_t id = (uint16_t)(PL_CAN_CURRENTS + group), i;
    for (i = 0; i < 3u; i++)
        pl_put_word(data + 2u * i, (uint16_t)(3u * group + i < PL_CELLS ? measured[3u * group + i] : 0));
    data[6] = (uint16_t)((link->sequence & 0x1Fu) | (uint16_t)(pl_flags(link) << 5));
    data[7] = pl_can_crc(id, data);
    return id;
}

#endif
