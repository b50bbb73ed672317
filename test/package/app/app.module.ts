import {
  type CallHandler,
  type CanActivate,
  type ExecutionContext,
  Injectable,
  Module,
  type NestInterceptor,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { IsString } from 'class-validator';
import {
  defineTopic,
  type DeliveryContext,
  OnDeferredMessage,
  PitstopModule,
} from 'nestjs-pitstop';
import { PitstopAdminModule } from 'nestjs-pitstop/admin';
import { tap } from 'rxjs';

export class Note {
  @IsString() text!: string;
  at?: Date;
}

export const PLAIN = 'plain';
export const ENHANCED = defineTopic('enhanced', Note);

@Injectable()
export class Journal {
  readonly steps: string[] = [];
  readonly notes: Note[] = [];
}

@Injectable()
class NoteGuard implements CanActivate {
  constructor(private readonly journal: Journal) {}

  canActivate() {
    this.journal.steps.push('guard');
    return true;
  }
}

@Injectable()
class NoteInterceptor implements NestInterceptor {
  constructor(private readonly journal: Journal) {}

  intercept(_context: ExecutionContext, next: CallHandler) {
    this.journal.steps.push('before');
    return next.handle().pipe(tap(() => this.journal.steps.push('after')));
  }
}

@Injectable()
class NoteHandlers {
  constructor(private readonly journal: Journal) {}

  @OnDeferredMessage(PLAIN)
  plain(note: Note) {
    this.journal.notes.push(note);
  }

  @OnDeferredMessage(ENHANCED)
  @UseGuards(NoteGuard)
  @UseInterceptors(NoteInterceptor)
  enhanced(note: Note, context: DeliveryContext) {
    this.journal.steps.push(`${note.constructor.name} ${note.text}, attempt ${context.attempt}`);
  }
}

/** It borrows the Mongoose connection of whoever imports it. */
@Module({
  imports: [PitstopModule.forRoot(), PitstopAdminModule.forRoot({ allowAnonymous: true })],
  providers: [Journal, NoteHandlers],
})
export class AppModule {}
