import { Injectable } from '@nestjs/common';
import { OnDeferredMessage, type StepContext } from 'nestjs-pitstop';

/** The waits are short, so that you can watch them. A real one would wait for days. */
@Injectable()
export class OnboardingHandler {
  @OnDeferredMessage('onboarding', { steps: true })
  async onboard(
    { user }: { user: string },
    { step, sleep, waitFor, children, progress }: StepContext,
  ) {
    const coupon = await step('welcome', () => ({ code: `HELLO-${user.toUpperCase()}` }));
    await children(
      'tour',
      ['boards', 'teams'].map((page) => ({ topic: 'email', message: { to: user, page } })),
    );
    await progress({ stage: 'trial' });
    const notice = await waitFor('decision', { notices: ['paid', 'left'], timeout: '10m' });
    if (notice) return notice.name;
    await step('remind', () => console.log(`Reminding ${user} of the coupon ${coupon.code}`));
    await sleep('grace', '5m');
    return 'lapsed';
  }
}
