/* The DSP's side of packloop's serial protocol, with its command timeout. C99, with no heap.
 *
 * Include this file in one translation unit, after defining PL_CELLS. It has no 8-bit type and assumes
 * no more than 16 bits in an int, so it is right on a C2000, where a byte has 16 bits. An octet is
 * held in the low half of a uint16_t.
 *
 * Fill a ring buffer from the receive interrupt, since the UART's FIFO is shorter than a frame. Then:
 *
 *     pl_init(&link, 500);
 *     for (;;) {
 *         while (ring_has_data())
 *             if (pl_receive(&link, ring_pop(), millis()))
 *                 uart_send(reply, pl_report(&link, measured, reply));
 *         pl_tick(&link, millis(), hardware_fault());
 *         drive_converters(link.enabled, link.reference);
 *     }
 */
#include <stdint.h>

#ifndef PL_CELLS
#define PL_CELLS 20
#endif
#define PL_FRAME_OCTETS (8u + 2u * PL_CELLS)

#define PL_ENABLED 0x01u
#define PL_TIMED_OUT 0x02u
#define PL_FAULT 0x04u
#define PL_REPORT 0x80u

typedef struct {
    int16_t reference[PL_CELLS]; /* in counts, all 0 unless enabled */
    uint16_t enabled;
    uint16_t locked; /* until a disabling command, so that a backlog of old ones cannot restart the rig */
    uint16_t status; /* PL_TIMED_OUT and PL_FAULT */
    uint16_t sequence;
    uint16_t filled;
    uint16_t buffer[PL_FRAME_OCTETS];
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

void pl_init(pl_link *link, uint32_t timeout_ms)
{
    pl_disable(link, 1);
    link->status = link->sequence = link->filled = 0;
    link->commanded_at_ms = 0;
    link->timeout_ms = timeout_ms;
}

/* Call this in every cycle of the control loop. The clock may wrap. */
void pl_tick(pl_link *link, uint32_t now_ms, uint16_t fault)
{
    link->status = (uint16_t)((link->status & PL_TIMED_OUT) | (fault ? PL_FAULT : 0u));
    if (link->enabled && (uint32_t)(now_ms - link->commanded_at_ms) > link->timeout_ms)
        link->status |= PL_TIMED_OUT;
    if (link->status)
        pl_disable(link, 1);
}

static void pl_apply(pl_link *link, uint32_t now_ms)
{
    const uint16_t *frame = link->buffer;
    uint16_t sequence = pl_word(frame + 4), ahead = (uint16_t)(sequence - link->sequence), cell;
    pl_tick(link, now_ms, (uint16_t)(link->status & PL_FAULT));
    if (!(frame[2] & PL_ENABLED)) {
        link->status &= PL_FAULT;
        pl_disable(link, link->status);
    } else if (ahead == 0u || ahead >= 0x8000u) {
        return; /* a repeat or an older command, which must not feed the timeout */
    } else if (!link->locked) {
        for (cell = 0; cell < PL_CELLS; cell++) {
            uint16_t word = pl_word(frame + 6u + 2u * cell);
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
        pl_apply(link, now_ms);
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
    frame[2] = (uint16_t)(PL_REPORT | link->status | (link->enabled ? PL_ENABLED : 0u));
    frame[3] = PL_CELLS;
    pl_put_word(frame + 4, link->sequence);
    for (cell = 0; cell < PL_CELLS; cell++)
        pl_put_word(frame + 6u + 2u * cell, (uint16_t)measured[cell]);
    pl_put_word(frame + PL_FRAME_OCTETS - 2u, pl_crc(frame));
    return PL_FRAME_OCTETS;
}
